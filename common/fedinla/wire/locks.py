"""Locks between processes, on any system. Each dies with the process that holds it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

_POLL_SECONDS = 0.002  # about one synced write, which is as long as most locks are held


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[None]:
    """`path` is a file that serves only as the lock. Without `wait`, raises BlockingIOError if another holds it."""
    lock = FileLock(path, mode=0o600)
    try:
        lock.acquire(poll_interval=_POLL_SECONDS, blocking=wait)
    except Timeout:
        raise BlockingIOError(path) from None
    try:
        yield
    finally:
        lock.release()
