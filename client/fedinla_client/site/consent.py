"""Whether this site agrees to a study. Under manual approval, nothing that depends on its rows leaves before that."""

import hashlib
import logging
from dataclasses import replace

from fedinla.errors import InputError, RefusalError
from fedinla.features import TOTAL
from fedinla.tables.database import DatabaseUnavailableError
from fedinla.wire.daemons import log
from fedinla_client.audit.events import Held
from fedinla_client.policy import Proposal, screen_terms
from fedinla_client.policy.particulars import Particulars
from fedinla_client.policy.review import BreachError
from fedinla_client.policy.summary import terms_in_words
from fedinla_client.policy.total import checks_total
from fedinla_client.policy.verdicts import verdicts
from fedinla_client.site.budgets import Budgets
from fedinla_client.site.config import SiteConfig
from fedinla_client.site.differences import Concern
from fedinla_client.site.errors import outgoing
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.history import ADMITTING, History
from fedinla_client.site.local_study import CHANGED, LocalStudy
from fedinla_client.site.noisy_study import NoisyStudy
from fedinla_client.site.peers import Peers, new_peers, to_confirm
from fedinla_client.site.review import Review
from fedinla_client.site.snapshots import remove_snapshot

_AGAIN = "you approved this study before, but not with these rows and warnings. Read it again."
_WARNED = "Its steward has to weigh a warning about its rows."
_ANY_ROWS = "any"  # An approval of a private study that lapsed with the rows would show that they had changed.
_PINS = "It has to confirm the fingerprint of another site, once."


class Consent:
    """Making it raises what can be refused from the terms alone. It reads no row."""

    def __init__(self, terms: Proposal, name: str, config: SiteConfig, folder: StudyFolder) -> None:
        if terms.id != folder.id or name not in terms.sites:
            raise RefusalError("The coordinator sent a study that is not meant for this site.")
        folder.check_digest(terms.digest)
        folder.note_terms(terms_in_words(terms, name))
        self._budgets = Budgets(folder.home, name, config)
        is_charged = terms.study.privacy and terms.dataset in config.data
        spent = self._budgets.spent(terms.dataset, but=terms.id) if is_charged else 0.0
        screen_terms(config.policy, terms, name, folder.log, spent)
        if terms.dataset not in config.data:
            raise InputError(f"It offers no data set '{terms.dataset}', only: {', '.join(sorted(config.data))}.")
        unused = set() if checks_total(config.policy, terms) and not terms.study.privacy else {TOTAL}
        self._terms = replace(terms, features=folder.features - unused)
        self._new_peers = new_peers(config.policy, terms, name, folder.home)
        self._name, self._config, self._folder = name, config, folder
        self._manual = config.policy.approval == "manual"
        self._was_decided = False

    def seek(self) -> LocalStudy | NoisyStudy | None:
        """The study on the rows for which it is approved, or None while the steward has to decide."""
        local = self._approved()
        if isinstance(local, NoisyStudy):  # only now, so that a study which waits keeps no budget from others
            self._budgets.reserve(self._terms)
        return local

    def _approved(self) -> LocalStudy | NoisyStudy | None:
        folder = self._folder
        self._was_decided = folder.is_decided
        if self._was_decided and not folder.is_approved:
            raise RefusalError(f"Its steward has declined the study. {folder.review.remedy}".strip())
        if folder.is_frozen and not self._was_decided:  # it was held after the check of the total
            return None
        try:
            if self._terms.study.privacy:
                noisy = NoisyStudy(self._terms, self._budgets, folder)
                review = _review(noisy.particulars(bool(self._new_peers)), _ANY_ROWS, self._peers())
                return noisy if folder.is_frozen or self._accepts(review) else None
            local = LocalStudy(self._terms, self._name, self._config, folder)
            with ADMITTING:
                if not (folder.is_frozen or self._admits(local)):
                    return None
                local.leave_to_total()
                History(folder.home).add(replace(local.cohort, leans=bool(local.left_to_total) or folder.is_apart))
            return local
        except Exception as error:
            if not self._manual or isinstance(error, DatabaseUnavailableError):
                raise
            if folder.is_frozen:  # The rows of the first round raised nothing, and the steward has seen no others.
                raise error if isinstance(error, RefusalError) else InputError(CHANGED, str(error)) from None
            remove_snapshot(folder.home, folder.id)  # so that rows which are corrected meanwhile are seen
            review = self._of_failure(error)
            if folder.approves(review):
                raise
            log("study cannot run here", logging.WARNING, study=folder.id, cause=str(error))
            self._ask(review)
            return None

    def hold(self, local: LocalStudy) -> None:
        """Ends the approval of a study that has sent no sum, and asks the steward about `left_to_total`."""
        review = _review(local.particulars(), local.cohort.file, local.left_to_total)
        self._folder.log.append(
            self._folder.id, Held(reasons=review.reasons, remedy="" if self._manual else review.remedy)
        )
        self._folder.propose(self._terms.digest, review)

    def _admits(self, local: LocalStudy) -> bool:
        folder = self._folder
        # Once it is recorded, it is for the later studies to answer for their differences from it.
        found = [] if History(folder.home).holds(local.cohort) else local.concerns()
        if local.gate.checks_total and not self._manual:  # the total may differ by enough people
            found = [each for each in found if not each.counts]
        found += [*self._peers(), *self._unweighed(local)]
        return self._accepts(_review(local.particulars(), local.cohort.file, found))

    def _peers(self) -> list[Concern]:
        """Under manual approval a remedy is sent only on declining, for which a new peer is seldom the reason."""
        return [Concern(to_confirm(*each), "" if self._manual else _PINS) for each in self._new_peers.items()]

    def _accepts(self, review: Review) -> bool:
        folder = self._folder
        if folder.approves(review):
            if self._new_peers:
                Peers(folder.home).pin(self._new_peers)
            return True
        if self._manual or review.reasons:
            self._ask(review)
            return False
        folder.propose(self._terms.digest, review)
        return folder.decide(approved=True, by="policy")

    def _unweighed(self, local: LocalStudy) -> list[Concern]:
        """The warnings that hold a study, until a steward has accepted them in another study of the same columns."""
        if self._config.policy.approval != "unless_warned":
            return []
        others = [each for each in StudyFolder.all(self._folder.home) if each != self._folder]
        reviews = {why: Review("", local.cohort.file, (why,)) for why in local.gate.warnings()}
        return [Concern(why, _WARNED) for why, review in reviews.items() if not any(e.approves(review) for e in others)]

    def _ask(self, review: Review) -> None:
        """What the steward may have read stays until the steward decides, so that no approval passes to other rows."""
        folder = self._folder
        History(folder.home).forget(folder.id)
        if self._was_decided and review.particulars:
            review = Review.of(review.particulars.warned(_AGAIN), review.rows, review.reasons, review.remedy)
        elif folder.is_proposed and folder.review.rows:
            return
        folder.log.append(folder.id, Held(reasons=review.reasons, remedy="" if self._manual else review.remedy))
        folder.propose(self._terms.digest, review)

    def _of_failure(self, cause: Exception) -> Review:
        terms, error = self._terms, outgoing(cause, self._config)
        subset = terms.study.likelihoods[terms.study.variant_at(self._name)].subset
        fault = (
            f"It cannot run on '{terms.dataset}'. Approving sends the analyst this, and no sums: {error.message}",
            *([f"This stays here: {error.detail}"] if error.detail else []),
            "Declining does not give the cause. If you correct the file or the policy, approve to see the study anew.",
        )
        broken = cause.breaches if isinstance(cause, BreachError) else ()
        told = terms_in_words(terms, self._name)
        told = told.having(
            analysis=(*told.analysis, *([f"  on the subset {subset}"] if subset else [])),
            fault=fault,
            verdicts=verdicts(self._config.policy, terms.dataset, broken) if broken else (),
            warnings=(
                "that message depends on your rows, and a study can be made to ask about one person in this way.",
            ),
        )
        return Review.of(told, hashlib.sha256(error.message.encode()).hexdigest(), (str(error),))


def _review(told: Particulars, rows: str, found: list[Concern]) -> Review:
    reasons, remedy = tuple(each.why for each in found), " ".join(dict.fromkeys(e.remedy for e in found if e.remedy))
    told = told.warned(*reasons)
    declining = [f"If you decline, the analyst is told: {remedy}"] if remedy else []
    return Review.of(told.having(remarks=(*told.remarks, *declining)), rows, reasons, remedy)
