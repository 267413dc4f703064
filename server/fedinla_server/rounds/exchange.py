"""Where a study's thread, which asks, meets the sites' streams, which answer."""

import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from pathlib import Path
from queue import SimpleQueue

from fedinla.errors import FedinlaError
from fedinla.sites import Request, Summary
from fedinla.wire.codec import MalformedError, encode_question
from fedinla.wire.masking import MaskedSum, TooNarrowError
from fedinla.wire.masking.widths import Widths
from fedinla.wire.pieces import Piece
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_server.rounds.causes import joint_failure
from fedinla_server.rounds.plain_sum import NotFiniteError, PlainSum
from fedinla_server.store.rounds import Round

# Raises if the sites have kept the study waiting too long since the given monotonic time.
Patience = Callable[[Collection[str], float], None]
# Those of the sites that have, each with the cause.
Overdue = Callable[[Collection[str], float], Mapping[str, FedinlaError]]

_DEADLINE_CHECK_SECONDS = 0.25


class StoppedError(Exception):
    """The study was cancelled or the coordinator is shutting down. Its thread has nothing left to do."""


@dataclass
class Attempt:
    """One asking of one round. `roster` is empty without masks, and `pieces` if the arrays travel as they are."""

    request: Request
    pieces: Sequence[Piece]
    question: pb.Question
    roster: Mapping[str, bytes]
    total: MaskedSum | PlainSum
    sent: dict[str, int] = field(default_factory=dict)
    labels: Summary = field(default_factory=Summary)


@dataclass
class Step:
    """One step of the sites' check. Messages are by site, and then by the site at their other end."""

    header: pb.Relay
    roster: Mapping[str, bytes]
    inboxes: Mapping[str, Mapping[str, bytes]]
    sent: dict[str, Mapping[str, bytes]] = field(default_factory=dict)


class Seat:
    """One stream of one site."""

    def __init__(self, site: str, mask_offer: bytes) -> None:
        self.site = site
        self.mask_offer = mask_offer
        self._bell: SimpleQueue[bool] = SimpleQueue()

    def ring(self) -> None:
        self._bell.put(True)

    def close(self) -> None:
        self._bell.put(False)

    def wait(self) -> bool:
        """False once the seat is closed."""
        return self._bell.get()


class Exchange:
    """An answer counts only if it is to the open attempt, from the site's newest stream, and the site's first."""

    def __init__(self, sites: Sequence[str], masked: bool, scratch: Path, grace: timedelta) -> None:
        self.sites = tuple(sites)
        self.masked = masked
        self._scratch = scratch
        self._grace = grace.total_seconds()
        self._changed = threading.Condition()
        self._seats: dict[str, Seat] = {}
        self._accepted: set[str] = set()
        self._attempt: Attempt | Step | None = None
        self._awaited: Callable[[], Collection[str]] = tuple
        self._failures: dict[str, FedinlaError] = {}
        self._stopped = False

    def await_acceptance(self, patience: Patience) -> None:
        with self._changed:
            self._wait(lambda: set(self.sites) - self._accepted, patience, time.monotonic())

    def await_enough(self, least: int, overdue: Overdue) -> dict[str, FedinlaError]:
        """Until each site has accepted or not, or too few are left. Returns why each of the others is left out."""
        since = time.monotonic()
        with self._changed:
            self._awaited = lambda: set(self.sites) - self._accepted - set(self._failures)
            try:
                while self._awaited() and len(self.sites) - len(self._failures) >= least and not self._stopped:
                    self._changed.wait(_DEADLINE_CHECK_SECONDS)
                    self._failures |= overdue(self._awaited(), since)
            finally:
                self._awaited = tuple
            if self._stopped:
                raise StoppedError
            left_out, self._failures = self._failures, {}
            self.sites = tuple(site for site in self.sites if site not in left_out)
            return left_out

    def seats(self, patience: Patience) -> dict[str, Seat]:
        """Every site's newest."""
        with self._changed:
            self._wait(lambda: set(self.sites) - set(self._seats), patience, time.monotonic())
            return dict(self._seats)

    def relay(
        self,
        seats: Mapping[str, Seat],
        header: pb.Relay,
        inboxes: Mapping[str, Mapping[str, bytes]],
        patience: Patience,
    ) -> Mapping[str, Mapping[str, bytes]] | None:
        """What each site with an inbox sends in return. None if the `seats` are no longer the newest."""
        with self._changed:
            self._attempt = step = Step(header, {site: seat.mask_offer for site, seat in seats.items()}, inboxes)
            for site in inboxes:
                seats[site].ring()
            try:
                self._wait(lambda: self._unanswered() if seats == self._seats else (), patience, time.monotonic())
            finally:
                self._attempt = None
            return step.sent if len(step.sent) == len(inboxes) else None

    def relayed(self, seat: Seat, step: Step, sealed: Mapping[str, bytes]) -> None:
        with self._changed:
            if self._counts(seat, step):
                step.sent[seat.site] = sealed
                self._changed.notify()

    def gather(
        self, number: int, request: Request, pieces: Sequence[Piece], widths: Mapping[str, Widths], patience: Patience
    ) -> Round:
        """Asks every site, and again under new masks while the total needs more than its `widths`."""
        sent: Counter[str] = Counter()
        while True:
            attempt = self._answered(partial(self.open_attempt, number, request, pieces, widths), patience)
            sent.update(attempt.sent)
            try:
                return Round(Summary(attempt.total.total(), attempt.labels.labels), dict(sorted(sent.items())))
            except TooNarrowError as error:
                widths = error.widths

    def _answered(self, opened: Callable[[], Attempt], patience: Patience) -> Attempt:
        """Opens as many as changing keys make necessary."""
        since = time.monotonic()
        with self._changed:
            try:
                while True:
                    self._wait(lambda: set(self.sites) - set(self._seats), patience, since)
                    attempt = opened()
                    self._wait(self._unanswered, patience, since)
                    if self._attempt is attempt:
                        return attempt
            finally:
                self._attempt = None

    def awaited(self) -> list[str]:
        with self._changed:
            return sorted(self._awaited())

    def accept(self, site: str) -> None:
        with self._changed:
            self._accepted.add(site)
            self._changed.notify()

    def fail(self, site: str, error: FedinlaError) -> None:
        with self._changed:
            if site in self.sites:
                self._failures.setdefault(site, error)
            self._changed.notify()

    def stop(self) -> None:
        with self._changed:
            self._stopped = True
            for seat in self._seats.values():
                seat.close()
            self._changed.notify()

    def sit(self, site: str, mask_offer: bytes) -> Seat:
        seat = Seat(site, mask_offer)
        with self._changed:
            if site in self._seats:
                self._seats[site].close()
            self._seats[site] = seat
            if self._attempt and self.masked and site in self._unanswered():
                # A site with a new key cannot cancel the masks that its peers made for its old one.
                self._attempt = self._attempt if self._attempt.roster[site] == mask_offer else None
            (seat.close if self._stopped else seat.ring)()
            self._changed.notify()
        return seat

    def attempts(self, seat: Seat) -> Iterator[Attempt | Step]:
        """What the seat has to answer, until it is closed."""
        while seat.wait():
            with self._changed:
                attempt = self._attempt
                if attempt is None or not self._counts(seat, attempt):
                    continue
            yield attempt

    def add(self, seat: Seat, attempt: Attempt, offset: int, data: bytes) -> None:
        with self._changed:
            if self._counts(seat, attempt):
                try:
                    attempt.total.add(seat.site, data, offset)
                except NotFiniteError as error:
                    self.fail(error.site, MalformedError(error.message))

    def complete(self, seat: Seat, attempt: Attempt, labels: Mapping[str, frozenset[str]], size: int) -> None:
        with self._changed:
            if self._counts(seat, attempt):
                attempt.sent[seat.site] = size
                attempt.labels += Summary(labels=labels)
                if self._failures or len(attempt.sent) == len(self.sites):
                    self._changed.notify()

    def _counts(self, seat: Seat, attempt: Attempt | Step) -> bool:
        is_open = attempt is self._attempt and seat is self._seats[seat.site]
        return is_open and seat.site in self._asked(attempt) and seat.site not in attempt.sent

    def _asked(self, attempt: Attempt | Step) -> Collection[str]:
        return attempt.inboxes if isinstance(attempt, Step) else self.sites

    def _unanswered(self) -> set[str]:
        return set(self._asked(self._attempt)) - set(self._attempt.sent) if self._attempt else set()

    def open_attempt(
        self, number: int, request: Request, pieces: Sequence[Piece], widths: Mapping[str, Widths]
    ) -> Attempt:
        """Puts the request to every site, with a fresh id. `gather` calls this with the lock held."""
        question = encode_question(request, widths)
        question.round, question.attempt = number, os.urandom(16)
        roster = {site: seat.mask_offer for site, seat in self._seats.items() if self.masked}
        total = MaskedSum(request, self.sites, widths) if self.masked else PlainSum(request, self.sites, self._scratch)
        self._attempt = attempt = Attempt(request, pieces, question, roster, total)
        for seat in self._seats.values():
            seat.ring()
        return attempt

    def _wait(self, awaited: Callable[[], Collection[str]], patience: Patience, since: float) -> None:
        self._awaited = awaited
        try:
            while awaited() and not self._failures and not self._stopped:
                patience(awaited(), since)
                self._changed.wait(_DEADLINE_CHECK_SECONDS)
            if self._failures:
                self._changed.wait_for(lambda: self._stopped or set(awaited()) <= set(self._failures), self._grace)
            if self._stopped:
                raise StoppedError
            if self._failures:
                raise joint_failure(self._failures)
        finally:
            self._awaited = tuple
