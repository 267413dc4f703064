"""What both daemons need from their process: structured logs, and signals that stop them cleanly."""

import json
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import NoReturn

from fedinla.errors import FedinlaError
from fedinla.wire.limits import printable

_LOGGER = logging.getLogger("fedinla.federation")
_LOGGER.addHandler(logging.NullHandler())


def log(event: str, level: int = logging.INFO, **fields: object) -> None:
    """Inside an `except` block, an event at level ERROR carries the traceback."""
    _LOGGER.log(level, event, extra={"fields": fields}, exc_info=level >= logging.ERROR and sys.exception() is not None)


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "event": record.getMessage()}
        line.update(getattr(record, "fields", {}))
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


def log_to_stderr(level: int) -> None:
    """One JSON object on each line."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    _LOGGER.addHandler(handler)
    _LOGGER.setLevel(level)
    _LOGGER.propagate = False


def signals(*names: str) -> list[signal.Signals]:
    """Those that this system has. Windows lacks SIGHUP, and only it has SIGBREAK."""
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


class _Interruptible(threading.Event):
    """On Windows a signal's handler cannot run during a wait, so an endless one is made of short ones."""

    def wait(self, timeout: float | None = None) -> bool:
        while timeout is None and not super().wait(1.0):
            pass
        return super().wait(timeout)


@contextmanager
def daemon_process(level: int) -> Iterator[threading.Event]:
    """Yields an event that SIGTERM and Ctrl-C set. The end of the block is the end of the process."""
    stop = _Interruptible()
    for number in signals("SIGTERM", "SIGINT", "SIGBREAK"):
        # A handler may interrupt the main thread while it holds the event's lock, so another thread sets it.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    log_to_stderr(level)
    try:
        yield stop
    except FedinlaError as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        leave(error.exit_code)
    leave(0)


def leave(code: int) -> NoReturn:
    """Exits without waiting for a study that is in mid-calculation, on which OpenBLAS's exit handler would hang."""
    sys.stderr.flush()
    os._exit(code)
