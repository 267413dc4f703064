"""How a site's daemon is doing. It says so in daemon.json, and `fedinla site health` reads that."""

import math
import time
from contextlib import suppress
from pathlib import Path

from fedinla.errors import FedinlaError
from fedinla.wire.files import read_record, write_record
from fedinla.wire.locks import locked

RECORD, LOCK = "daemon.json", "daemon.lock"
_BEAT_SECONDS = 30.0


class Heartbeat:
    """`trouble` is why the daemon is not connected, or empty."""

    def __init__(self, home: Path) -> None:
        self.trouble = "It is starting."
        self._file = home / RECORD
        self._written, self._due = "", -math.inf

    def beat(self) -> None:
        """Writes each change at once, and the same again now and then. With a full disk, it falls silent."""
        trouble = self.trouble
        if trouble != self._written or time.monotonic() >= self._due:
            self._written, self._due = trouble, time.monotonic() + _BEAT_SECONDS
            with suppress(FedinlaError):
                write_record(self._file, {"time": time.time(), "trouble": trouble})


def check_health(home: Path) -> None:
    """It makes no call, so it tests the daemon's own connection, with the daemon's own proxy."""
    # Not the lock that keeps a second daemon out, or a daemon that starts just now would give up.
    with suppress(BlockingIOError), locked(home / LOCK, wait=False):
        raise FedinlaError(f"No daemon of this release serves {home}. Start `fedinla site serve`.")
    record = read_record(home / RECORD, "time", "trouble") if (home / RECORD).exists() else {"time": 0}
    if time.time() - record["time"] > 3 * _BEAT_SECONDS:
        raise FedinlaError("The daemon has stopped reporting. It hangs, or its disk is full. See its log.")
    if record["trouble"]:
        raise FedinlaError(f"The daemon is not connected. {record['trouble']}")
