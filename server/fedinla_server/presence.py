"""Which sites are connected, what is left of their budgets, and when each member was last seen."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from fedinla.wire import limits
from fedinla.wire.failures import UnavailableError
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_server.store.members import Members

_SEEN_SECONDS = 60.0


class Presence:
    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._bells: dict[str, set[threading.Event]] = defaultdict(set)
        self._daemons: dict[str, bytes] = {}
        self._left: dict[str, float] = {}
        self.budgets: dict[str, list[pb.Budget]] = {}

    def note_budgets(self, site: str, stated: Sequence[pb.Budget]) -> None:
        """They are only shown. The site itself keeps the ledger, and refuses."""
        limits.check_limit(len(stated), limits.DATA_SETS, "budgets")
        for each in stated:
            limits.check_name(each.data, "data set")
            each.DiscardUnknownFields()
        self.budgets[site] = list(stated)

    def check_alone(self, site: str, daemon: bytes) -> None:
        """A daemon may open a stream beside its own, which has died unnoticed, but not beside another daemon's."""
        with self._lock:
            if self._bells[site] and self._daemons[site] != daemon:
                raise UnavailableError(
                    f"Another daemon is connected as '{site}', from a copy of this home. Stop one of the two: each "
                    "copy keeps its own audit log. If the other has crashed, this one connects within two minutes."
                )

    @contextmanager
    def attending(self, site: str, daemon: bytes) -> Iterator[threading.Event]:
        """The event is set whenever the site's agenda may have changed."""
        bell = threading.Event()
        with self._lock:
            self.check_alone(site, daemon)
            self._daemons[site] = daemon
            self._bells[site].add(bell)
        try:
            yield bell
        finally:
            with self._lock:
                self._bells[site].remove(bell)
                self._left[site] = time.monotonic()

    def ring(self, sites: Iterable[str]) -> None:
        with self._lock:
            for site in sites:
                for bell in self._bells[site]:
                    bell.set()

    def connected(self) -> set[str]:
        with self._lock:
            return {site for site, bells in self._bells.items() if bells}

    def seconds_away(self, site: str, since: float) -> float:
        """Counted from the monotonic time `since` at the earliest."""
        with self._lock:
            return 0.0 if self._bells[site] else time.monotonic() - max(since, self._left.get(site, since))


class LastSeen:
    """Writes each member's time to the store once a minute at most."""

    def __init__(self, members: Members) -> None:
        self._members = members
        self._unwritten: dict[str, float] = {}
        self._written: dict[str, float] = {}

    def note(self, names: Iterable[str], flush: bool = False) -> None:
        now = time.time()
        self._unwritten |= dict.fromkeys(names, now)
        due = {
            name: seen
            for name, seen in self._unwritten.items()
            if flush or abs(now - self._written.get(name, 0)) >= _SEEN_SECONDS
        }
        if due:
            self._members.note_seen(due)
        for name in due:
            self._written[name] = now
            del self._unwritten[name]
