"""One study on this site's rows: the only place where the daemon meets data."""

import hmac
import logging
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from fedinla.errors import InputError, RefusalError
from fedinla.local.overview import readers
from fedinla.local.site import Site
from fedinla.sites import Request, Summary
from fedinla.study import Study
from fedinla.tables import Table
from fedinla.wire.daemons import log
from fedinla.wire.joint import Conversation
from fedinla.wire.masking.pairs import Pairs
from fedinla_client.policy import Gate, Proposal, withholding
from fedinla_client.policy.particulars import Particulars
from fedinla_client.site.config import SiteConfig
from fedinla_client.site.differences import Concern, HeldError, concerns, count_name, of_columns, overlap
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.history import Cohort, Difference, History, PresentRows
from fedinla_client.site.private import keep
from fedinla_client.site.review import Review
from fedinla_client.site.snapshots import snapshot_for

CHANGED = "Its data changed during the study. Submit the study again."
_DIFFERENCE_CAP = 1_000  # another site's min_cell may be higher than this one's


class LocalStudy:
    """Reads the rows once, and has the policy review the study. Raises its refusal."""

    def __init__(self, terms: Proposal, name: str, config: SiteConfig, folder: StudyFolder) -> None:
        self.terms = terms
        self.name = name
        self._folder = folder
        self._policy = config.policy
        self._data = config.data_set(terms.dataset)
        self._path = self._data.file
        self._stamp = stamp_of(self._path)
        table = self._read()
        self._digest = table.digest
        if folder.is_frozen:  # before the review, whose refusal would speak of rows that nobody approved
            self.freeze()
        person = config.policy.person_in(terms.dataset)
        withhold = withholding(config.policy, terms.study, terms.dataset)
        self._site = Site(terms.study, [table], config.policy.min_cell, person, withhold)
        self.gate = Gate(config.policy, terms, self._site, folder.log)
        self.gate.review()
        self.checks_total = self.gate.checks_total
        self._readings = _readings(terms.study, table)
        present = PresentRows(History(folder.home).key, table, self._site.parts[0], self._read)
        cohort = present.cohort(terms.id, terms.dataset, terms.sites, terms.study.columns_at(name), person)
        self.cohort = replace(cohort, terms=terms.study.to_json())
        self._present: PresentRows | None = present
        self._apart: dict[str, Difference] = {}
        self.left_to_total: list[Concern] = []

    def differences(self, cap: int) -> dict[str, Difference]:
        """This site's counts against each earlier study of the data set, by its id. Call it before the first answer."""
        assert self._present
        return self._present.differences(self.cohort, self._earlier(), cap)

    def concerns(self, columns_too: bool = True) -> list[Concern]:
        if not self._policy.checks_rows_of(self.terms.dataset):
            return []
        assert self._present
        least, earlier = self._policy.min_cell, self._earlier()
        differences = self._present.differences(self.cohort, earlier, max(least, 1))
        alike = self._present.alike(self._policy, self.terms.study, earlier, differences) if columns_too else []
        return [*concerns(self.cohort, earlier, differences, least), *(of_columns(each, least) for each in alike)]

    def particulars(self) -> Particulars:
        """Call it before the first answer."""
        told, earlier, least = self.gate.particulars(), self._earlier(), max(self._policy.min_cell, 1)
        columns = tuple(each.model_copy(update=self._readings.get(each.name, {})) for each in told.columns)
        differences = self.differences(least)
        overlaps = (overlap(self.cohort, e, differences[e.study], least) for e in earlier if e.study in differences)
        return told.having(columns=columns, overlaps=tuple(overlaps))

    def leave_to_total(self) -> None:
        """Call once it is approved. A small difference that no steward has accepted must not be small in the total."""
        if self.gate.checks_total:  # only now, or a study that arrived at the same time would be missed
            self._apart = self.differences(_DIFFERENCE_CAP)
        if self.gate.checks_total and not self._folder.is_apart:
            summed = (each for each in self.concerns(columns_too=False) if each.counts)
            self.left_to_total = [
                each for each in summed if not self._folder.approves(Review("", self.cohort.file, (each.why,)))
            ]

    def check(self, plan: str, pairs: Pairs) -> Conversation[None]:
        """Of the total, with the other sites."""
        self._check_still_open()
        doubted = {name for each in self.left_to_total for name in each.counts}
        counts = {count_name(study, key): n for study, each in self._apart.items() for key, n in each._asdict().items()}
        differences = {name: (n, self._policy.min_cell * (name in doubted)) for name, n in counts.items()}
        seed = hmac.digest(self._folder.salt, b"groups", "sha256")
        is_near = yield from self.gate.check(plan, pairs, differences, seed)
        if self.left_to_total:
            if is_near:
                raise HeldError
            self._folder.note_apart()
            self.left_to_total = []

    def relaying(self, plan: str, sealed: Mapping[str, bytes]) -> None:
        with self._folder.while_open():
            self.gate.relaying(plan, sealed)

    def _check_still_open(self) -> None:
        if self.data_changed():
            raise InputError(CHANGED)
        self._folder.check_open()

    def _earlier(self) -> list[Cohort]:
        return History(self._folder.home).earlier(self.terms.dataset, self.terms.id)

    @property
    def data_tag(self) -> bytes:
        return hmac.digest(self._folder.salt, self._digest.encode(), "sha256")

    def data_changed(self) -> bool:
        """Only the columns that the study reads count, so saving the same rows again changes nothing."""
        if (stamp := stamp_of(self._path)) == self._stamp:
            return False
        try:
            if self._read().digest != self._digest:
                return True
        except InputError:
            return True
        self._stamp = stamp
        return False

    def freeze(self) -> None:
        """Call before the first answer. Answers from two versions of a file would differ by exactly the new rows."""
        fix_sites(self.terms, self._folder)
        if not self._folder.freeze(self.data_tag):
            raise InputError(CHANGED)

    def answer(self, request: Request) -> Summary:
        self._check_still_open()
        if self.left_to_total:
            raise HeldError
        self._present = None  # It holds the whole table.
        self._site.secret = self._site.secret or hmac.digest(self._folder.salt, b"tags", "sha256")
        before = self._site.private
        summary = self.gate.answer(request)
        for each in self._site.findings.pop(self.name, ()):
            log("finding", logging.WARNING, study=self.terms.id, kind=each.kind, column=each.column, detail=each.detail)
        # Saved before the answer leaves: once the coordinator has the sum, it never asks again.
        if self._site.private is not None and self._site.private is not before:
            keep(self._site.private, self._folder)
        return summary

    def sending(self, request: Request, summary: Summary, payload: bytes) -> None:
        """Call before the first byte of `payload` leaves."""
        with self._folder.while_open():
            self.gate.sending(request, summary, payload)

    def _read(self, columns: Collection[str] = ()) -> Table:
        snapshot = partial(snapshot_for, self._folder.home, self._folder.id, is_frozen=self._folder.is_frozen)
        return self._data.read(self.name, columns or self.terms.study.columns_at(self.name), snapshot)


def fix_sites(terms: Proposal, folder: StudyFolder) -> None:
    if terms.at_least:
        if not terms.asked:
            raise RefusalError("The coordinator asks for answers before it has said which sites take part.")
        folder.fix_sites(terms.sites)


def _readings(study: Study, table: Table) -> dict[str, dict[str, Any]]:
    found = {}
    for read in readers(study, table):
        with suppress(InputError):  # The rows that take part have been read, so this is no reason to refuse.
            reading = read()
            found[reading.name] = asdict(reading)
    return found


def stamp_of(path: Path | None) -> tuple[int, ...]:
    if path is None:  # a query, whose snapshot never changes
        return ()
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
