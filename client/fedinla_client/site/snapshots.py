"""Keeps a query's rows for the length of one study, under snapshots/ in the home. They are as sensitive as the data."""

import hashlib
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from fedinla.tables.database import Query
from fedinla.textfiles import read_bytes
from fedinla.wire.files import write_private_file

FOLDER = "snapshots"


def snapshot_for(home: Path, study: str, query: Query, is_frozen: bool) -> bytes:
    """The query runs only if the study has no snapshot, or if the steward has rewritten it before the first round."""
    tag = hashlib.sha256(f"{query.place}\n{query.sql}".encode()).hexdigest()[:16]
    path = home / FOLDER / f"{study}-{tag}.jsonl"
    for kept in _files(home, study):
        if is_frozen or kept == path:
            return read_bytes(kept, "the snapshot of its rows")
    content = query.snapshot()
    remove_snapshot(home, study)
    write_private_file(path, content)
    return content


def remove_snapshot(home: Path, study: str) -> None:
    for path in _files(home, study):
        with suppress(OSError):  # The next agenda tries again.
            path.unlink()


def remove_other_snapshots(home: Path, going: Collection[str]) -> None:
    """Those of studies that ended while the site was away, or that the coordinator no longer knows."""
    for study in {path.name.partition("-")[0] for path in _files(home, "[!.]*")}.difference(going):
        remove_snapshot(home, study)


def _files(home: Path, study: str) -> list[Path]:
    return sorted((home / FOLDER).glob(f"{study}-*"))
