"""The audit log's file: one JSON object to a line, `{"hash":"H","entry":E}`.

H is the SHA-256 of the previous line's H (64 zeros for the first line) followed by the bytes of E.
"""

import hashlib
import os
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO, NamedTuple

from pydantic import ValidationError

from fedinla.errors import FedinlaError, InputError
from fedinla.wire.files import owner_only, sync_folder
from fedinla.wire.locks import locked
from fedinla_client.audit.events import FORMAT, Entry, Event, Repaired

_START = "0" * 64
_LINE = re.compile(rb'\{"hash":"(?P<hash>[0-9a-f]{64})","entry":(?P<entry>\{"format":(?P<format>\d{1,9}),.*\})\}\n?')
_STRIDE = 1 << 14


class Link(NamedTuple):
    hash: str
    entry: Entry


class AuditLog:
    """Append-only, and shared safely by threads and processes.

    The hash of each entry that this object appends is also noted in the file `receipts`, which shows if it is lost.
    """

    def __init__(self, path: Path, receipts: Path | None = None) -> None:
        self.path = path
        self._receipts = receipts

    def append(self, study: str, event: Event) -> None:
        """The entry is on the disk when this returns. If it raises, whatever it describes must not be done."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with locked(self.path.with_suffix(".lock")), open(self.path, "r+b", opener=owner_only) as file:
                self._note(self._append(file, study, event))
        except OSError as error:
            raise FedinlaError(
                f"The site cannot write its audit log ({error.strerror}), so it sends nothing.",
                f"Make room for {self.path}, or make it writable.",
            ) from error

    def links(self, study: str = "") -> Iterator[Link]:
        """Every finished entry, or one study's, oldest first. Raises `InputError` at any that breaks the chain."""
        previous = _START
        for number, line in enumerate(self._lines(), start=1):
            parts = self._parts(line, f"line {number}")
            if parts["hash"].decode() != _hash(previous, parts["entry"]):
                raise self._damage(f"line {number}")
            previous = parts["hash"].decode()
            if study.encode() not in line:
                continue
            try:
                yield Link(previous, Entry.model_validate_json(parts["entry"]))
            except ValidationError:
                raise self._damage(f"line {number}") from None

    def events(self, study: str) -> list[Event]:
        return [link.entry.event for link in self.links(study) if link.entry.study == study]

    def receipts(self) -> set[str]:
        if not (self._receipts and self._receipts.exists()):
            return set()
        return set(re.findall(r"^[0-9a-f]{64}$", self._receipts.read_text(errors="replace"), re.MULTILINE))

    def _note(self, digest: str) -> None:
        """Not synced: a receipt that a power cut loses raises no false alarm."""
        if self._receipts:
            self._receipts.parent.parent.mkdir(mode=0o700, exist_ok=True)
            self._receipts.parent.mkdir(mode=0o700, exist_ok=True)
            with open(self._receipts, "ab", opener=owner_only) as file:
                file.write(f"{digest}\n".encode())

    def _lines(self) -> Iterator[bytes]:
        try:
            with self.path.open("rb") as file:
                end = _finished_size(file)  # Finished lines never change, so a reader needs no lock.
                file.seek(0)
                while file.tell() < end and (line := file.readline(end - file.tell())):
                    yield line
        except FileNotFoundError:
            return
        except OSError as error:
            raise InputError(f"The site cannot read its audit log ({error.strerror}).", f"See {self.path}.") from error

    def _append(self, file: BinaryIO, study: str, event: Event) -> str:
        end, previous, data = _finished_size(file), _START, b""
        if end:
            last = _line_ending_at(file, end)
            previous = self._parts(last, "the last line")["hash"].decode()
            data = b"" if last.endswith(b"\n") else b"\n"
        if unfinished := file.seek(0, os.SEEK_END) - end:
            previous, line = _link(previous, "", Repaired(size=unfinished))
            data += line
        file.seek(end)
        digest, line = _link(previous, study, event)
        file.write(data + line)
        file.truncate()
        file.flush()
        os.fsync(file.fileno())
        if not end:
            sync_folder(self.path.parent)
        return digest

    def _parts(self, line: bytes, where: str) -> re.Match[bytes]:
        parts = _LINE.fullmatch(line)
        if not parts:
            raise self._damage(where)
        if int(parts["format"]) > FORMAT:
            raise InputError(
                f"The site's audit log has format {int(parts['format'])}, which is newer than this version's {FORMAT}.",
                f"Upgrade fedinla to use {self.path}.",
            )
        return parts

    def _damage(self, where: str) -> InputError:
        return InputError(
            f"The site's audit log fails its check at {where}: an entry was changed, removed or added.",
            f"Restore {self.path} from a backup, or move it aside as evidence and a new log will be started.",
        )


def _hash(previous: str, entry: bytes) -> str:
    return hashlib.sha256(previous.encode() + entry).hexdigest()


def _link(previous: str, study: str, event: Event) -> tuple[str, bytes]:
    entry = Entry(time=datetime.now(UTC), study=study, event=event).model_dump_json().encode()
    digest = _hash(previous, entry)
    return digest, b'{"hash":"%s","entry":%s}\n' % (digest.encode(), entry)


def _finished_size(file: BinaryIO) -> int:
    """The file's size, less what a crash left of a last line. A line that lacks only its newline is finished."""
    size = file.seek(0, os.SEEK_END)
    last = _line_ending_at(file, size)
    if last.endswith(b"\n") or not last:
        return size
    start, parts = size - len(last), _LINE.fullmatch(last)
    before = _LINE.fullmatch(_line_ending_at(file, start))
    previous = before["hash"].decode() if before else _START
    return size if parts and parts["hash"].decode() == _hash(previous, parts["entry"]) else start


def _line_ending_at(file: BinaryIO, end: int) -> bytes:
    """Reads backwards, so that appending takes no longer as the log grows."""
    length = _STRIDE
    while True:
        start = file.seek(max(0, end - length))
        data = file.read(end - start)
        newline = data.rfind(b"\n", 0, -1)
        if newline >= 0 or start == 0:
            return data[newline + 1 :]
        length *= 4
