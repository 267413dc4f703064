"""One open study, from waiting for the sites' consent to storing its outcome."""

import logging
import threading
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property, partial

from fedinla.errors import FedinlaError, InputError, RefusalError
from fedinla.features import AT_LEAST
from fedinla.release import missing, needed_by, outdated, own_features
from fedinla.sites import Sites, Traffic
from fedinla.study import Study
from fedinla.wire.daemons import log
from fedinla.wire.failures import to_failure
from fedinla.wire.limits import RESULT_BYTES, check_limit
from fedinla.wire.states import state_name
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_server.capacity import Shares, StudyQueue
from fedinla_server.home import Home
from fedinla_server.presence import Presence
from fedinla_server.rounds.causes import joint_failure
from fedinla_server.rounds.exchange import Exchange, StoppedError
from fedinla_server.rounds.remote_sites import RemoteSites
from fedinla_server.settings import Settings, in_words
from fedinla_server.store.database import StorageError
from fedinla_server.store.rounds import Rounds
from fedinla_server.store.studies import Studies

Fit = Callable[[pb.Proposal, Sites, Callable[[str], None], bytes], bytes]

_DISK_RETRY_SECONDS = 1.0
_QUEUE_CHECK_SECONDS = 0.25


@dataclass(frozen=True)
class Surroundings:
    """What all the studies of a coordinator share."""

    home: Home
    settings: Settings
    presence: Presence
    fit: Fit
    queue: StudyQueue

    @property
    def store(self) -> Studies:
        return self.home.studies

    @property
    def shares(self) -> Shares:
        return Shares.of(self.settings.open_calls)


class Run:
    def __init__(self, proposal: pb.Proposal, surroundings: Surroundings) -> None:
        self.proposal = proposal
        self.exchange = Exchange(
            proposal.taking_part or proposal.sites,
            not proposal.unmasked,
            surroundings.home.folder,
            surroundings.settings.grace,
        )
        self.progress: list[str] = []
        self.trouble = ""
        self.remedies: dict[str, FedinlaError] = {}  # from sites that are deciding, which repeat them on reconnecting
        self.over = threading.Event()
        self._around = surroundings
        self._news = threading.Condition()
        self._patience = partial(self._check_deadlines, surroundings.settings.answer_deadline, "has not answered")
        stored = Rounds(surroundings.home.database, proposal.id)
        self._sites = RemoteSites(self.exchange, stored, self._patience, self._persist)

    @property
    def traffic(self) -> Traffic:
        return self._sites.traffic

    def start(self) -> None:
        threading.Thread(target=self._conduct, name=f"study {self.proposal.id}", daemon=True).start()

    def accept(self, site: str, release: pb.Release) -> None:
        self._around.store.set_release(self.proposal.id, site, release)
        self.stop_if_outdated(site, release)
        self.exchange.accept(site)

    def stop_if_outdated(self, site: str, release: pb.Release) -> None:
        """A running study also needs all that its sites had in common when it started."""
        needed, store = self._needed, self._around.store
        if store.status(self.proposal.id).state == pb.STATE_RUNNING:
            needed |= own_features().intersection(
                *(each.features for each in store.releases(self.proposal.id).values())
            )
        if lacking := missing(needed, release.features):
            cause = f"Site '{site}' {outdated(lacking)} Submit the study again once it has."
            self.exchange.fail(site, RefusalError(cause))

    @cached_property
    def _needed(self) -> frozenset[str]:
        try:
            return needed_by(Study.from_json(self.proposal.study)) | ({AT_LEAST} if self.proposal.at_least else set())
        except FedinlaError:
            return frozenset()  # The fit reports it, and the site's connection has other studies to serve.

    def end(self, state: "pb.State.ValueType", failure: pb.Failure, result: bytes = b"") -> None:
        self._around.store.end(self.proposal.id, state, self.traffic.rounds, failure, result)
        if not self.over.is_set():
            log("study ended", study=self.proposal.id, state=state_name(state), cause=failure.message)
        self.suspend()
        self._around.presence.ring(self.proposal.sites)

    def suspend(self) -> None:
        """Stops work and leaves the store as it is."""
        self.over.set()
        self.exchange.stop()
        self._around.queue.leave(self.proposal.id)
        with self._news:
            self._news.notify_all()

    def await_news(self, lines_seen: int, seconds: float) -> None:
        with self._news:
            self._news.wait_for(lambda: self.over.is_set() or len(self.progress) > lines_seen, seconds)

    def waits(self, state: int) -> dict[str, str]:
        """Whom the study waits for, and why."""
        awaited, connected = self.exchange.awaited(), self._around.presence.connected()
        members = self._around.home.members.all() if set(awaited) - connected else {}
        stances = self._around.store.stances(self.proposal.id)

        def reason(site: str) -> str:
            if site not in connected:
                return "it is not connected" if members[site].fingerprint else "it has not joined"
            if stances[site] == pb.Position.STANCE_DECIDING:
                remedy = self.remedies.get(site)
                why = (
                    "it cannot read its rows"
                    if isinstance(remedy, InputError)
                    else "its steward has not approved the study"
                )
                return f"{why}. {remedy or ''}".rstrip(". ")
            return "it is computing its answer" if state == pb.STATE_RUNNING else "it is checking the study"

        return {site: reason(site) for site in awaited}

    def _conduct(self) -> None:
        try:
            try:
                outcome = partial(self.end, pb.STATE_FINISHED, pb.Failure(), self._compute())
            except StoppedError:
                raise
            except FedinlaError as error:
                outcome = partial(self.end, pb.STATE_FAILED, to_failure(error))
            except Exception as error:
                if self.over.is_set():
                    return
                log("study crashed", logging.ERROR, study=self.proposal.id)
                cause = f"The coordinator failed with {type(error).__name__}. Its log has the details."
                outcome = partial(self.end, pb.STATE_FAILED, pb.Failure(message=cause))
            self._persist(outcome)
        except StoppedError:
            pass
        finally:
            self._around.queue.leave(self.proposal.id)  # It may have joined just as it was cancelled.

    def _compute(self) -> bytes:
        store, study = self._around.store, self.proposal.id
        if is_new := store.status(study).state == pb.STATE_PROPOSED:
            self._await_sites()
        self._await_turn()
        if is_new:
            self._persist(lambda: store.start(self.proposal))
        self._around.presence.ring(self.proposal.sites)
        releases = store.releases(study) | {self.proposal.analyst: self.proposal.release}
        self._sites.features = {name: frozenset(release.features) for name, release in releases.items()}
        log("study running", study=study)
        previous = b"".join(store.result(self.proposal.updates)) if self.proposal.updates else b""
        result = self._around.fit(self.proposal, self._sites, self._tell, previous)
        check_limit(len(result), RESULT_BYTES, "bytes in the result")
        return result

    def _await_sites(self) -> None:
        """Under `at_least`, this fixes who takes part."""
        least, terms = self.proposal.at_least, (self._around.settings.approval_deadline, "has not accepted the study")
        if not least:
            return self.exchange.await_acceptance(partial(self._check_deadlines, *terms))
        left_out = self.exchange.await_enough(least, partial(self._overdue, *terms))
        causes = joint_failure(left_out).message.splitlines() if left_out else []
        if len(self.exchange.sites) < least:
            raise RefusalError("\n".join([f"Fewer than {least} of the sites can take part.", *causes]))
        for cause in causes:
            self._tell(f"Left out: {cause}")
        self.proposal.taking_part.extend(self.exchange.sites)

    def _await_turn(self) -> None:
        queue, study = self._around.queue, self.proposal.id
        self._around.shares.check_room(len(self.exchange.sites))  # The cap may have been lowered since its submission.
        queue.join(study, len(self.exchange.sites))
        if study in queue.waiting():
            log("study queued", study=study)
        while not queue.await_turn(study, _QUEUE_CHECK_SECONDS):
            self.exchange.await_acceptance(self._patience)  # Raises if a site has withdrawn meanwhile.

    def _tell(self, line: str) -> None:
        if self.over.is_set():
            raise StoppedError
        with self._news:
            self.progress.append(line)
            self._news.notify_all()

    def _persist(self, write: Callable[[], None]) -> None:
        """A full disk pauses the study. It goes on by itself once there is room."""
        while not self.over.is_set():
            try:
                write()
            except StorageError as error:
                if not self.trouble:
                    log("study paused", logging.WARNING, study=self.proposal.id, cause=error.message)
                self.trouble = error.message
                self.over.wait(_DISK_RETRY_SECONDS)
            else:
                self.trouble = ""
                return
        raise StoppedError

    def _check_deadlines(self, deadline: timedelta, fault: str, awaited: Collection[str], since: float) -> None:
        if overdue := self._overdue(deadline, fault, awaited, since):
            causes = " ".join(error.message for _, error in sorted(overdue.items()))
            raise FedinlaError(
                f"{causes} No site is ever left out unless --at-least allows it before the first round: submit the "
                "study again when all are ready, or with fewer."
            )

    def _overdue(
        self, deadline: timedelta, fault: str, awaited: Collection[str], since: float
    ) -> dict[str, FedinlaError]:
        away = self._around.settings.away_deadline
        gone = [site for site in awaited if self._around.presence.seconds_away(site, since) > away.total_seconds()]
        if gone:
            return {site: FedinlaError(f"Site '{site}' has stayed away for {in_words(away)}.") for site in gone}
        late = awaited if time.monotonic() - since > deadline.total_seconds() else ()
        return {site: FedinlaError(f"Site '{site}' {fault} in {in_words(deadline)}.") for site in late}
