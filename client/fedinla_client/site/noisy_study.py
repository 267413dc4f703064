"""A study with [privacy] on this site's rows. Only its noisy answers depend on them: no tag, hold, refusal or error."""

import logging

from fedinla.errors import FedinlaError, RefusalError
from fedinla.local.noisy.rows import BoundedRows
from fedinla.local.noisy.site import NoisySite
from fedinla.sites import Request, Summary
from fedinla.tables.by_row import RowTable
from fedinla.tables.database import DatabaseUnavailableError, Query
from fedinla.wire.daemons import log
from fedinla.wire.masking import request_digest
from fedinla_client.audit.events import Answered
from fedinla_client.audit.requests import answering, asking, meaning_of
from fedinla_client.policy import Proposal
from fedinla_client.policy.particulars import Particulars
from fedinla_client.policy.summary import summarise_private
from fedinla_client.site.budgets import Budgets
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.history import History
from fedinla_client.site.local_study import fix_sites, stamp_of
from fedinla_client.site.peers import sharing_pins
from fedinla_client.site.releases import Releases


class NoisyStudy:
    """It takes the place of a `LocalStudy`. `pins` are the keys of the sites with which it shares the noise, if any."""

    data_tag = b""
    checks_total = False

    def __init__(self, terms: Proposal, budgets: Budgets, folder: StudyFolder) -> None:
        self.terms, self.name = terms, budgets.site
        self._budgets, self._folder, self._releases = budgets, folder, Releases(folder)
        self._data = budgets.config.data_set(terms.dataset)
        self._stamp = stamp_of(self._data.file)
        if folder.is_frozen:
            self.pins = self._releases.pins()
            self._site = self._opened(self._releases.rows())
        else:
            self.pins = self._sharing_pins()
            self._site = self._opened(self._read())

    def particulars(self, pins_peers: bool) -> Particulars:
        """With `pins_peers`, an approval will pin the other sites."""
        shares, policy = pins_peers or bool(self.pins), self._budgets.config.policy
        terms, site, spent = self.terms, self._site, self._budgets.spent(self.terms.dataset, but=self.terms.id)
        charges = (e for e in self._budgets.ledger.charges().values() if e.is_of(terms.dataset, self._data.source))
        other_unit = sum(bool(e.rho) and policy.person_in(terms.dataset) not in ("", e.person) for e in charges)
        uncovered = other_unit + len(History(self._folder.home).earlier(terms.dataset, terms.id))
        return summarise_private(policy, terms, self.name, site, shares, spent, uncovered)

    def data_changed(self) -> bool:
        """That would show. The study takes the rows as they are at its first round, and keeps a copy."""
        return False

    def freeze(self) -> None:
        """Call before the first answer."""
        fix_sites(self.terms, self._folder)
        if not self._folder.is_frozen:
            self.pins = self._sharing_pins()  # An approval may have pinned some.
            self._site = self._opened(self._site.rows if stamp_of(self._data.file) == self._stamp else self._read())
            for note in [*self._site.notes, *["No row takes part."] * (not len(self._site.rows.y))]:
                log("finding", logging.WARNING, study=self.terms.id, kind="bounded", detail=note)
            self._releases.begin(self._site.rows, self.pins)
            self._folder.freeze(self.data_tag)

    def answer(self, request: Request) -> Summary:
        """The answer is stored, and then the ledger has it, before it is returned. So its noise is drawn only once."""
        folder, ledger = self._folder, self._budgets.ledger
        folder.check_open()
        folder.log.append(folder.id, asking(request, meaning_of(request), request.plan))
        index, digest = self._site.release(request).index, request_digest(request).hex()
        made, charge = self._releases.answers(), ledger.charges().get(folder.id)
        sent = {each.request for each in folder.log.events(folder.id) if isinstance(each, Answered)}
        if max(index, charge.released if charge else 0) > len(made) or sent - {each for each, _ in made}:
            raise RefusalError(
                "It has no record of an earlier release of this study, as after a restore from a backup, and never "
                "draws the noise twice. Submit the study again."
            )
        if index == len(made):
            made.append((digest, self._site.answer(request)))
            self._releases.keep(index, *made[index])
        if made[index][0] != digest:
            raise RefusalError(f"Release {index} of this study has been made, for another request.")
        ledger.note_release(folder.id, index)
        return made[index][1]

    def sending(self, request: Request, summary: Summary, payload: bytes) -> None:
        """Call before the first byte of `payload` leaves."""
        with self._folder.while_open():
            self._folder.log.append(self.terms.id, answering(request, summary, payload, self.terms.secure_aggregation))

    def _sharing_pins(self) -> dict[str, str]:
        return sharing_pins(self._budgets.config.policy, self.terms, self.name, self._folder.home)

    def _opened(self, rows: RowTable | BoundedRows) -> NoisySite:
        return NoisySite(self.terms.study, rows, self.terms.sites, masked=bool(self.pins))

    def _read(self) -> RowTable:
        return self._data.read_by_row(self.name, self.terms.study.columns_at(self.name), _snapshot)


def _snapshot(query: Query) -> bytes:
    """A row can make a query fail, so every failure looks like an outage and lasts until the steward mends it."""
    try:
        return query.snapshot()
    except FedinlaError as error:
        raise DatabaseUnavailableError("Its database gives no rows just now.", str(error)) from None
