"""A request's arrays in fewer bytes, and without loss.

Each large row is a piece, and so is each other array. A large piece that the stream has carried is named and not sent
again, as when the last round repeats the covariances. One with runs of equal values is a bit for each value, set where
it differs from the one before, followed by just those values.
"""

import hashlib
import math
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from fedinla.arrays import Floats
from fedinla.errors import RefusalError
from fedinla.sites import Shape
from fedinla.wire import limits
from fedinla.wire.v1 import federation_pb2 as pb

_WORD = np.dtype("<u8")  # compared as bits, so that −0 stays −0
_LARGE = 1000  # values

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


@dataclass(frozen=True)
class Piece:
    """`digest` is empty for a small one."""

    data: bytes | memoryview
    digest: bytes


class _Kept(Generic[Key, Value]):
    """The newest large pieces of a stream. Both ends drop the same ones."""

    def __init__(self) -> None:
        self.count = self._bytes = 0
        self._kept: OrderedDict[Key, tuple[Value, int]] = OrderedDict()

    def get(self, key: Key) -> Value | None:
        return self._kept[key][0] if key in self._kept else None

    def add(self, key: Key, value: Value, size: int) -> None:
        self._kept[key] = value, size
        self.count, self._bytes = self.count + 1, self._bytes + size
        while self._bytes > limits.KEPT_PIECES_BYTES:
            self._bytes -= self._kept.popitem(last=False)[1][1]


def pieces_of(arrays: Mapping[str, Floats]) -> list[Piece]:
    """In order of name. None at all if none is large."""
    shapes = {name: np.shape(arrays[name]) for name in arrays}
    if max(_lengths(shapes), default=0) < _LARGE:
        return []
    words = (np.ascontiguousarray(arrays[name], "<f8").view(_WORD) for name in sorted(arrays))
    return [_piece(row) for array in words for row in array.reshape(_in_rows(array.shape))]


class Sender:
    """The coordinator's end of one stream. It keeps only digests."""

    def __init__(self) -> None:
        self._kept: _Kept[bytes, int] = _Kept()

    def send(self, pieces: Sequence[Piece]) -> tuple[list[pb.Piece], list[bytes | memoryview]]:
        """For the header, and for the payload."""
        headers, payload = [], []
        for piece in pieces:
            if number := self._kept.get(piece.digest):
                headers.append(pb.Piece(repeats=number))
                continue
            headers.append(pb.Piece(size=len(piece.data)))
            payload.append(piece.data)
            if piece.digest:
                self._kept.add(piece.digest, self._kept.count + 1, len(piece.data))
        return headers, payload


class Receiver:
    """A site's end of one stream."""

    def __init__(self) -> None:
        self._kept: _Kept[int, bytes] = _Kept()

    def receive(self, headers: Sequence[pb.Piece], shapes: Mapping[str, Shape], payload: memoryview) -> memoryview:
        """The arrays end to end, as `fedinla.wire.codec.pack` has them."""
        lengths = list(_lengths(shapes))
        if len(lengths) != len(headers):
            raise _misfit()
        words, start, offset = np.empty(sum(lengths), _WORD), 0, 0
        for header, length in zip(headers, lengths, strict=True):
            data = self._kept.get(header.repeats) if header.repeats else bytes(payload[offset : offset + header.size])
            if data is None:
                raise _misfit()
            words[start : start + length] = _unpacked(data, length)
            if length >= _LARGE and not header.repeats:
                self._kept.add(self._kept.count + 1, data, len(data))
            start, offset = start + length, offset + header.size
        return words.view(np.uint8).data


def _in_rows(shape: Shape) -> tuple[int, int]:
    """How many pieces an array has, and how long they are."""
    length = math.prod(shape[1:])
    return (shape[0], length) if length >= _LARGE else (1, math.prod(shape))


def _lengths(shapes: Mapping[str, Shape]) -> Iterator[int]:
    for name in sorted(shapes):
        count, length = _in_rows(shapes[name])
        yield from [length] * count


def _piece(words: np.ndarray) -> Piece:
    data: bytes | memoryview = words.view(np.uint8).data
    if len(words) < _LARGE:
        return Piece(data, b"")
    differs = np.append(True, words[1:] != words[:-1])
    flags = np.packbits(differs).tobytes()
    if len(flags) + _WORD.itemsize * np.count_nonzero(differs) < len(data):
        data = flags + words[differs].tobytes()
    return Piece(data, b"%d:" % len(words) + hashlib.sha256(data).digest())


def _unpacked(data: bytes, length: int) -> np.ndarray:
    if len(data) == _WORD.itemsize * length:
        return np.frombuffer(data, _WORD)
    flags = -(-length // 8)
    starts = np.flatnonzero(np.unpackbits(np.frombuffer(data[:flags], np.uint8), count=length).view(bool))
    if not len(starts) or starts[0] or len(data) != flags + _WORD.itemsize * len(starts):
        raise _misfit()
    return np.repeat(np.frombuffer(data[flags:], _WORD), np.diff(starts, append=length))


def _misfit() -> RefusalError:
    return RefusalError("The pieces of a request do not fit its arrays. Check that all run one release.")
