"""Shows whether anything but an append has touched the audit log, so that what was verified need not be read again.

Each append notes the file's inode, size and times beside it, with a random token. The next append keeps that token only
if they are still the same. Use both functions under the log's lock.
"""

import hashlib
import os
import secrets
from contextlib import suppress
from pathlib import Path

from fedinla.wire.files import owner_only

_TOKEN_BYTES = 16
# A file system's clock ticks coarsely. A write in the tick of the last append would leave the same time, were the
# append not dated back.
_TICK_NANOSECONDS = 2 * 10**9


def token_of(log: Path) -> bytes:
    """The same for as long as the log has only been appended to. Empty if that is not known."""
    with suppress(OSError):
        seal = log.with_suffix(".seal").read_bytes()
        if seal[_TOKEN_BYTES:] == _stamp(log):
            return seal[:_TOKEN_BYTES]
    return b""


def reseal(log: Path, token: bytes) -> None:
    """After an append, with the token from before it. A seal that is lost costs only a reading of the whole log."""
    with suppress(OSError):
        status = log.stat()
        os.utime(log, ns=(status.st_atime_ns, status.st_mtime_ns - _TICK_NANOSECONDS))
        with open(log.with_suffix(".seal"), "r+b", opener=owner_only) as file:
            file.write((token or secrets.token_bytes(_TOKEN_BYTES)) + _stamp(log))
            file.truncate()


def _stamp(log: Path) -> bytes:
    status = log.stat()
    return hashlib.sha256(
        repr((status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode()
    ).digest()
