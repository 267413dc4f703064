"""The audit log's file: one JSON object to a line, `{"hash":"H","entry":E}`.

H is the SHA-256 of the previous line's H (64 zeros for the first line) followed by the bytes of E.
"""

import hashlib
import io
import json
import os
import re
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO, NamedTuple

from pydantic import ValidationError

from fedinla.errors import FedinlaError, InputError
from fedinla.wire.files import owner_only, sync_folder
from fedinla.wire.locks import locked
from fedinla_client.audit.events import FORMAT, Entry, Event, Repaired, format_of
from fedinla_client.audit.seal import reseal, token_of

_START = "0" * 64
_LINE = re.compile(rb'\{"hash":"(?P<hash>[0-9a-f]{64})","entry":(?P<entry>\{"format":(?P<format>\d{1,9}),.*\})\}\n?')
_STUDY = re.compile(rb'"study":("(?:[^"\\]|\\.)*")')
_STRIDE = 1 << 14
# Decay on the disk breaks no seal, so the whole log is verified again after this long.
_TRUST_SECONDS = 3600.0


class Link(NamedTuple):
    hash: str
    entry: Entry


class _Place(NamedTuple):
    """Where a line begins, its number, and the hash of the line before it."""

    offset: int = 0
    number: int = 1
    previous: str = _START


@dataclass
class _Verified:
    """The start of a log up to `end`, as this process has verified it under the seal's `token`."""

    token: bytes
    since: float = field(default_factory=time.monotonic)
    end: _Place = field(default_factory=_Place)
    places: defaultdict[bytes, list[_Place]] = field(default_factory=lambda: defaultdict(list))  # by study


_VERIFIED: dict[Path, _Verified] = {}
_VERIFYING = threading.Lock()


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
            with locked(self.path.with_suffix(".lock")):
                token = token_of(self.path)
                with open(self.path, "r+b", opener=owner_only) as file:
                    self._note(self._append(file, study, event))
                reseal(self.path, token)
        except OSError as error:
            raise FedinlaError(
                f"The site cannot write its audit log ({error.strerror}), so it sends nothing.",
                f"Make room for {self.path}, or make it writable.",
            ) from error

    def links(self, study: str = "") -> Iterator[Link]:
        """Every finished entry, or one study's, oldest first. Raises `InputError` at any that breaks the chain."""
        if study:
            yield from self._links_of(study)
            return
        with self._reading() as file:
            for place, parts, _ in self._chain(file, _Place()):
                yield self._parsed(place, parts)

    def events(self, study: str) -> list[Event]:
        return [link.entry.event for link in self._links_of(study)]

    def _links_of(self, study: str) -> list[Link]:
        """Of the lines that were verified before and are still sealed, it reads only the study's own."""
        with _VERIFYING, self._reading() as file:
            token = b""
            with suppress(OSError), locked(self.path.with_suffix(".lock")):
                token = token_of(self.path)
            known = _VERIFIED.pop(self.path, None)
            if not (token and known and known.token == token and time.monotonic() - known.since < _TRUST_SECONDS):
                known = _Verified(token)
            for place, parts, after in self._chain(file, known.end):
                known.places[named[1] if (named := _STUDY.search(parts["entry"])) else b""].append(place)
                known.end = after
            links = []
            for place in known.places.get(json.dumps(study, ensure_ascii=False).encode(), ()):
                file.seek(place.offset)
                links.append(self._parsed(place, self._checked(file.readline(), place)))
            _VERIFIED[self.path] = known
            return links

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

    @contextmanager
    def _reading(self) -> Iterator[BinaryIO]:
        try:
            with self.path.open("rb") if self.path.exists() else io.BytesIO() as file:
                yield file
        except OSError as error:
            raise InputError(f"The site cannot read its audit log ({error.strerror}).", f"See {self.path}.") from error

    def _chain(self, file: BinaryIO, place: _Place) -> Iterator[tuple[_Place, re.Match[bytes], _Place]]:
        """Each finished line from `place` on, between its own place and the next."""
        end = _finished_size(file)  # Finished lines never change, so a reader needs no lock.
        file.seek(place.offset)
        while place.offset < end and (line := file.readline(end - place.offset)):
            parts = self._checked(line, place)
            # A line that a crash left without its newline gets one from the next append.
            after = _Place(place.offset + len(line.removesuffix(b"\n")) + 1, place.number + 1, parts["hash"].decode())
            yield place, parts, after
            place = after

    def _checked(self, line: bytes, place: _Place) -> re.Match[bytes]:
        parts = self._parts(line, f"line {place.number}")
        if parts["hash"].decode() != _hash(place.previous, parts["entry"]):
            raise self._damage(f"line {place.number}")
        return parts

    def _parsed(self, place: _Place, parts: re.Match[bytes]) -> Link:
        try:
            return Link(parts["hash"].decode(), Entry.model_validate_json(parts["entry"]))
        except ValidationError:
            raise self._damage(f"line {place.number}") from None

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
    entry = Entry(format=format_of(event), time=datetime.now(UTC), study=study, event=event).model_dump_json().encode()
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
