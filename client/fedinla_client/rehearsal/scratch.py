"""The folder for a rehearsal's homes, which hold keys and private effects."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fedinla.wire.locks import locked

_PREFIX = "fedinla-rehearsal-"
_LOCK = "rehearsal.lock"


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Locked while in use. It first removes those of rehearsals whose every process was killed at once."""
    with tempfile.TemporaryDirectory(prefix=_PREFIX) as name, locked(Path(name, _LOCK)):
        folder = Path(name)
        for old in folder.parent.glob(f"{_PREFIX}*"):
            with suppress(OSError):
                if old != folder and old.lstat().st_uid == folder.stat().st_uid and _is_abandoned(old):
                    shutil.rmtree(old)
        yield folder


def _is_abandoned(folder: Path) -> bool:
    """Raises if it is in use. One without a home yet is a rehearsal's that may still have to take its lock."""
    if not ((folder / _LOCK).exists() and (folder / "coordinator").exists()):
        return False
    with locked(folder / _LOCK, wait=False):
        return True
