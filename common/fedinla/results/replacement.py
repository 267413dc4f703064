"""Replaces a folder or a file as a whole, so that a reader sees the old one or the new one, never a part."""

import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from fedinla.errors import FedinlaError


@contextmanager
def replacing(folder: Path, outdated: Collection[str]) -> Iterator[Path]:
    """Yields an empty folder to fill. Files of the old folder are carried over, but for the `outdated` paths in it."""
    folder = folder.resolve()
    staging, retired = (
        folder.with_name(f".{folder.name[:100]}.{role}-{secrets.token_hex(4)}") for role in ("new", "old")
    )
    try:
        staging.mkdir(parents=True)
        yield staging
        if folder.exists():
            _carry_over(folder, staging, outdated)
            shutil.copymode(folder, staging)
        _flush(staging)
        if folder.exists():
            folder.rename(retired)
        staging.rename(folder)
    except OSError as error:
        raise FedinlaError(
            f"'{folder}' cannot be written: {error.strerror or error}. Make room, or choose another folder."
        ) from None
    finally:
        if retired.exists() and not folder.exists():
            retired.rename(folder)
        for leftover in (staging, retired):
            shutil.rmtree(leftover, ignore_errors=True)


@contextmanager
def replacing_file(path: Path) -> Iterator[TextIO]:
    target = path.resolve()
    staging = target.with_name(f".{target.name[:100]}.new-{secrets.token_hex(4)}")
    try:
        with staging.open("x", encoding="utf-8", newline="") as file:
            yield file
        staging.replace(target)
    except OSError as error:
        raise FedinlaError(f"'{path}' cannot be written: {error.strerror or error}. Choose another place.") from None
    finally:
        staging.unlink(missing_ok=True)


def _carry_over(folder: Path, staging: Path, outdated: Collection[str]) -> None:
    for path in folder.rglob("*"):
        relative = path.relative_to(folder)
        target = staging / relative
        if (path.is_symlink() or path.is_file()) and relative.as_posix() not in outdated and not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(path, target, follow_symlinks=False)


def _flush(folder: Path) -> None:
    for path in folder.rglob("*"):
        if path.is_file() and not path.is_symlink() and os.access(path, os.W_OK):
            with path.open("rb+") as file:
                os.fsync(file.fileno())
