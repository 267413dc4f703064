"""The small files of a coordinator's or a member's home: private, versioned and never half written."""

import json
import os
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from fedinla.errors import FedinlaError, InputError
from fedinla.wire.locks import locked

FORMAT = 1
_DRAFT = ".draft-"
_RETRY_SECONDS = (0.01, 0.1, 1.0)


def write_private_file(path: Path, content: bytes) -> None:
    """Atomic, durable, and readable by its owner only."""
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=_DRAFT)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(descriptor)
            _replace(Path(draft), path)
        finally:
            Path(draft).unlink(missing_ok=True)
    except OSError as error:
        raise FedinlaError(
            f"A file could not be written: {error.strerror}.", f"Free space or fix the permissions for {path}."
        ) from None


def _replace(draft: Path, path: Path) -> None:
    """Windows refuses while a reader or a virus scanner has either file open, which is only for a moment."""
    for pause in _RETRY_SECONDS:
        with suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(pause)
    draft.replace(path)


def sync_folder(folder: Path) -> None:
    """Makes a new name in it durable. Windows cannot open a folder, and NTFS journals its names."""
    if hasattr(os, "O_DIRECTORY"):
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def owner_only(path: str, flags: int) -> int:
    """An `opener` for `open`, which creates a missing file for its owner alone."""
    return os.open(path, flags | os.O_CREAT, 0o600)


def remove_drafts(*folders: Path) -> None:
    """Those that a killed process left half written."""
    for folder in folders:
        for draft in folder.glob(f"{_DRAFT}*"):
            with suppress(OSError):
                draft.unlink()


def write_record(path: Path, record: Mapping[str, Any]) -> None:
    write_private_file(path, json.dumps({"format": FORMAT, **record}, indent=1).encode() + b"\n")


def write_durable_record(path: Path, record: Mapping[str, Any]) -> None:
    """Its name is synced too, so that a power cut cannot bring back the record that it replaced."""
    write_record(path, record)
    sync_folder(path.parent)


def read_record(path: Path, *keys: str) -> dict[str, Any]:
    """A record that has all of `keys`."""
    try:
        record = json.loads(path.read_bytes())
        if record["format"] > FORMAT:
            raise InputError(f"{path.name} was written by a newer fedinla. Upgrade to use it.", f"({path})")
        return {**record, **{key: record[key] for key in keys}}
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}.", f"({path})") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path.name} is damaged. Restore it from a backup.", f"({path})") from None


@contextmanager
def sole_server(home: Path) -> Iterator[None]:
    """Keeps a second daemon out of a home. The lock dies with its process."""
    with ExitStack() as held:
        try:
            held.enter_context(locked(home / "serve.lock", wait=False))
        except BlockingIOError:
            raise InputError(f"Another process already serves {home}. Stop it first, or use another --home.") from None
        yield
