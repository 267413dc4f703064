"""Which sites are connected."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class Presence:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._bells: dict[str, set[threading.Event]] = defaultdict(set)
        self._left: dict[str, float] = {}

    @contextmanager
    def attending(self, site: str) -> Iterator[threading.Event]:
        """The event is set whenever the site's agenda may have changed."""
        bell = threading.Event()
        with self._lock:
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
