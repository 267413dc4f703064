"""One study at one site, from reading the proposal to storing the result.

Each step looks only at the study's state at the coordinator and at the site's folder, and may be repeated. So after a
cut connection or a restart, the task just takes its next step.
"""

import logging
import shutil
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from fedinla.consortium.link import CALL_SECONDS, Backoff, Link
from fedinla.consortium.member import Member
from fedinla.errors import FedinlaError
from fedinla.report import write_with_report
from fedinla.results import result_from_bytes, write_result
from fedinla.tables.database import DatabaseUnavailableError
from fedinla.wire.daemons import log
from fedinla.wire.failures import NotAMemberError, UnavailableError, to_failure
from fedinla.wire.limits import printable
from fedinla.wire.releases import statement
from fedinla.wire.states import ENDED, state_name
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_client.audit.events import Answered, Stopped
from fedinla_client.site.budgets import Budgets
from fedinla_client.site.config import SiteConfig
from fedinla_client.site.consent import Consent
from fedinla_client.site.differences import HeldError
from fedinla_client.site.errors import outgoing
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.history import History
from fedinla_client.site.local_study import LocalStudy
from fedinla_client.site.noisy_study import NoisyStudy
from fedinla_client.site.peers import pins_for
from fedinla_client.site.private import kept
from fedinla_client.site.rounds import Answerer
from fedinla_client.terms import terms_of

_DECISION_CHECK_SECONDS = 0.25
_LONGEST_DATABASE_PAUSE_SECONDS = 300


class StudyTask:
    def __init__(self, item: pb.Agenda.Item, link: Link, member: Member, config: SiteConfig) -> None:
        self._member = member
        self._config = config
        self._folder = StudyFolder(member.home, item.id)
        self._budgets = Budgets(member.home, member.identity.name, config)
        self._news = threading.Event()
        self._abandoned = False
        self._consent: Consent | None = None
        self._local: LocalStudy | NoisyStudy | None = None
        self._answerer: Answerer | None = None
        self._failures: list[FedinlaError] = []
        self._database_pause = 0
        self.tell(item, link)

    def tell(self, item: pb.Agenda.Item, link: Link) -> None:
        self._latest = item, link
        self._news.set()

    def abandon(self) -> None:
        self._abandoned = True
        self._news.set()

    def heed_withdrawal(self) -> None:
        """No answer leaves after one in any case. This tells the coordinator without waiting for its next question."""
        if not self._failures and self._folder.is_withdrawn:
            self._news.set()
            if answerer := self._answerer:
                answerer.interrupt()

    def run(self, when_done: Callable[[], None]) -> None:
        backoff = Backoff()
        while not self._abandoned:
            self._news.clear()
            item, link = self._latest
            try:
                if item.state in ENDED:
                    self._close(item, link)
                    break
                self._step_or_fail(item, link)
            except (UnavailableError, NotAMemberError):
                pass  # The daemon reconnects, or stops.
            except Exception as error:
                log("study step failed", _level(error), study=item.id, cause=str(error))
            if self._news.wait(backoff.next()):
                backoff.reset()
        when_done()

    def _step_or_fail(self, item: pb.Agenda.Item, link: Link) -> None:
        self._failures = self._failures or self._folder.failures()
        if not self._failures:
            try:
                return self._step(item, link)
            except (UnavailableError, NotAMemberError):
                raise
            except DatabaseUnavailableError as error:
                return self._await_database(error)
            except Exception as error:
                self._fail(error)
        self._report(link, pb.Position.STANCE_FAILED, to_failure(self._failures[0]))
        self._news.wait()

    def _step(self, item: pb.Agenda.Item, link: Link) -> None:
        self._folder.check_open()
        # Rows are frozen by the first round. Until then a refreshed file is read, reviewed and approved again.
        if not self._local or (not self._answerer and self._is_stale(self._local, item)):
            terms = terms_of(link.proposal(item.id))
            if terms.study.privacy and terms.dataset in self._config.data:
                self._budgets.catch_up(terms.dataset, link)
            self._consent = consent = Consent(terms, self._member.identity.name, self._config, self._folder)
            if reported := self._is_manual and not self._folder.is_decided:
                # Before the file is opened, since even the time that its review takes depends on the rows.
                self._report(link, pb.Position.STANCE_DECIDING, pb.Failure())
            self._local = consent.seek()
            self._folder.note_outage("")
            if not self._local:
                return self._await_steward(item, reported)
        self._report(link, pb.Position.STANCE_ACCEPTED, pb.Failure())
        if item.state == pb.STATE_RUNNING:
            self._work(self._local, link)
        else:
            self._news.wait()

    def _work(self, local: LocalStudy | NoisyStudy, link: Link) -> None:
        if not self._answerer:
            pins = pins_for(self._config.policy, local.terms, self._member.identity.name, self._member.home)
            self._answerer = Answerer(local, self._member, pins)
        try:
            self._answerer.work(link)
        except HeldError:
            assert self._consent and isinstance(local, LocalStudy)
            self._consent.hold(local)
            self._local = self._answerer = None
            self._news.set()

    def _is_stale(self, local: LocalStudy | NoisyStudy, item: pb.Agenda.Item) -> bool:
        """Who takes part, and the key of a site that joins late, may be known only once the study runs."""
        terms = local.terms
        lacks_keys = self._config.policy.rules_apply_to == "total" and 0 < len(terms.fingerprints) < len(terms.sites)
        is_provisional = lacks_keys or bool(terms.at_least and not terms.asked)
        return (is_provisional and item.state == pb.STATE_RUNNING) or local.data_changed()

    def _await_steward(self, item: pb.Agenda.Item, reported: bool) -> None:
        log("study awaits approval", study=item.id)
        folder = self._folder
        remedy = pb.Failure(message="" if self._is_manual else folder.review.remedy)
        if not reported:
            self._news.set()
        while not (folder.is_decided or folder.is_withdrawn or self._abandoned or self._latest[0].state in ENDED):
            if self._news.wait(_DECISION_CHECK_SECONDS):
                self._news.clear()
                with suppress(UnavailableError):
                    self._report(self._latest[1], pb.Position.STANCE_DECIDING, remedy)
        self._news.set()

    def _await_database(self, error: DatabaseUnavailableError) -> None:
        """News does not hasten the next try, since many failed logins may lock the account."""
        self._database_pause = pause = min(2 * self._database_pause or 1, _LONGEST_DATABASE_PAUSE_SECONDS)
        log("database unavailable", logging.WARNING, study=self._folder.id, cause=str(error), retry_seconds=pause)
        self._folder.note_outage(str(error))
        cause = pb.Failure(kind=pb.Failure.KIND_INPUT, message=f"{error.message} The site keeps trying.")
        retry_at = time.monotonic() + pause
        self._news.set()
        while self._news.wait(retry_at - time.monotonic()) and time.monotonic() < retry_at:
            self._news.clear()
            if self._abandoned or self._latest[0].state in ENDED or self._folder.is_withdrawn:
                break
            with suppress(UnavailableError):
                self._report(self._latest[1], pb.Position.STANCE_DECIDING, cause)
        self._news.set()

    @property
    def _is_manual(self) -> bool:
        return self._config.policy.approval == "manual"

    def _fail(self, error: Exception) -> None:
        log("study stopped here", _level(error), study=self._folder.id, cause=str(error))
        error = outgoing(error, self._config)
        try:
            self._folder.log.append(self._folder.id, Stopped(message=error.message))
        except FedinlaError as unlogged:
            error = unlogged  # A cause depends on the rows, so it leaves only if the log has it.
        self._failures, self._local, self._answerer = [error], None, None
        with suppress(FedinlaError):  # The cause may be that nothing can be written.
            self._folder.fail(error)
        self._forget_if_unanswered()

    def _close(self, item: pb.Agenda.Item, link: Link) -> None:
        self._local = self._answerer = None
        state, folder = state_name(item.state), self._folder
        destination = self._config.results / folder.id
        folder.close(state)
        self._budgets.settle(folder.id, link)
        self._forget_if_unanswered()
        if item.state == pb.STATE_FINISHED and folder.is_approved and not destination.exists():
            self._write_result(link, destination)
        self._report(link, pb.Position.STANCE_CLOSED, pb.Failure())
        log("study ended", study=folder.id, state=state, cause=printable(item.failure.message))

    def _forget_if_unanswered(self) -> None:
        with suppress(FedinlaError):  # With a damaged log it may have been answered.
            if not self._folder.is_frozen or _sent_no_sum(self._folder):
                History(self._folder.home).forget(self._folder.id)

    def _write_result(self, link: Link, destination: Path) -> None:
        study = self._folder.id
        for unfinished in destination.parent.glob(f".{study}.new-*"):  # left by a kill
            shutil.rmtree(unfinished, ignore_errors=True)
        result, private = result_from_bytes(link.result(study)), kept(self._member.identity.name, self._folder)
        if self._config.report:
            for problem in write_with_report(result, destination, private):
                log("report not drawn", logging.WARNING, study=study, cause=problem)
        else:
            write_result(result, destination, private)
        log("result written", study=study, folder=destination)

    def _report(self, link: Link, stance: "pb.Position.Stance.ValueType", failure: pb.Failure) -> None:
        local = self._local
        release = statement(local.terms.features) if local and stance == pb.Position.STANCE_ACCEPTED else None
        position = pb.Position(id=self._folder.id, stance=stance, failure=failure, release=release)
        position.budgets.extend(self._budgets.stated())
        with link.calling():
            link.participation.Report(position, timeout=CALL_SECONDS)


def _sent_no_sum(folder: StudyFolder) -> bool:
    """As when the check of the total has refused it. The receipts show that the log lacks nothing."""
    events = folder.log.events(folder.id)
    answered = {each.question for each in events if isinstance(each, Answered)}
    return answered <= {"check", "describe"} and len(events) == len(folder.log.receipts())


def _level(error: Exception) -> int:
    return logging.WARNING if isinstance(error, FedinlaError) else logging.ERROR
