"""How the coordinator's threads are shared out, so that calls which wait for one another can never take them all.

Each open call has a thread. A stream may stay open for days, so each kind has a share that it cannot exceed. An eighth
is left for the calls that return at once, such as Cancel. A study starts only when all its sites' Work streams fit.
"""

import threading
from dataclasses import dataclass
from itertools import accumulate

from fedinla.errors import RefusalError

FEWEST_CALLS = 16


@dataclass(frozen=True)
class Shares:
    work: int
    attend: int
    watch: int
    fetch: int

    @classmethod
    def of(cls, open_calls: int) -> "Shares":
        return cls(open_calls // 2, open_calls // 4, open_calls // 16, open_calls // 16)

    def check_room(self, sites: int) -> None:
        if sites > self.attend:
            raise RefusalError(
                f"The study has {sites} sites, and the coordinator lets {self.attend} connect at once. "
                "Ask its operator to raise --open-calls."
            )


class StudyQueue:
    """Studies get their streams in order of arrival, so a large one is never passed over."""

    def __init__(self, streams: int) -> None:
        self._streams = streams
        self._changed = threading.Condition()
        self._sites: dict[str, int] = {}

    def join(self, study: str, sites: int) -> None:
        with self._changed:
            self._sites.setdefault(study, sites)

    def leave(self, study: str) -> None:
        with self._changed:
            self._sites.pop(study, None)
            self._changed.notify_all()

    def waiting(self) -> list[str]:
        """The next to start is first."""
        with self._changed:
            totals = accumulate(self._sites.values())
            return [study for study, total in zip(self._sites, totals, strict=True) if total > self._streams]

    def await_turn(self, study: str, seconds: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: study not in self.waiting(), seconds)
