"""Requests and summaries as a header and a payload of little-endian float64, which travels in chunks."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np

from fedinla.arrays import Floats
from fedinla.errors import RefusalError
from fedinla.sites import Request, Shape
from fedinla.wire import limits
from fedinla.wire.masking.widths import NO_WIDTHS, Widths
from fedinla.wire.pieces import Receiver
from fedinla.wire.v1 import federation_pb2 as pb

FLOAT = np.dtype("<f8")
Buffer = bytes | bytearray | memoryview


class MalformedError(RefusalError):
    """The other side broke the wire contract."""


class StreamEndedError(Exception):
    """A stream ended in the middle of a payload. Asking again mends it."""


class Framed(Protocol):
    """A message of the Work stream, in either direction."""

    chunk: bytes


def payload_size(shapes: Mapping[str, Shape]) -> int:
    return FLOAT.itemsize * sum(math.prod(shape) for shape in shapes.values())


def pack(arrays: Mapping[str, Floats]) -> list[memoryview]:
    """The payload as views of the arrays, in order of name."""
    flat = (np.ascontiguousarray(arrays[name], dtype=FLOAT).reshape(-1) for name in sorted(arrays))
    return [array.view(np.uint8).data for array in flat]


def unpack(payload: Buffer, shapes: Mapping[str, Shape]) -> dict[str, Floats]:
    """Views of `payload`, one for each shape."""
    values = np.frombuffer(payload, dtype=FLOAT)
    arrays, start = {}, 0
    for name in sorted(shapes):
        stop = start + math.prod(shapes[name])
        arrays[name] = values[start:stop].reshape(shapes[name])
        start = stop
    return {name: arrays[name] for name in shapes}


def chunks(parts: Iterable[Buffer]) -> Iterator[bytes]:
    """The concatenated parts in full chunks and a last short one, copying each byte once."""
    pending: list[memoryview] = []
    room = limits.CHUNK_BYTES
    for whole in parts:
        part = memoryview(whole)
        while len(part):
            pending.append(part[:room])
            part, room = part[room:], room - len(pending[-1])
            if not room:
                yield b"".join(pending)
                pending, room = [], limits.CHUNK_BYTES
    if pending:
        yield b"".join(pending)


def read_chunks(messages: Iterator[Framed], size: int) -> Iterator[tuple[int, bytes]]:
    """(offset, data) for the next `size` bytes of a stream."""
    offset = 0
    while offset < size:
        message = next(messages, None)
        if message is None:
            raise StreamEndedError
        data = message.chunk
        if not 0 < len(data) <= min(size - offset, limits.CHUNK_BYTES):
            raise MalformedError("A payload does not have the size that its header announced.")
        yield offset, data
        offset += len(data)


def encode_question(request: Request, widths: Mapping[str, Widths] = NO_WIDTHS) -> pb.Question:
    """The header of a request, without its plan, its pieces and its place in the study."""
    shapes = {name: np.shape(array) for name, array in request.arrays.items()}
    _check_sizes(shapes, request.expects, request.wide)
    limits.check_limit(len(request.plan.encode()), limits.STUDY_BYTES, "bytes of levels and priors in the study")
    return pb.Question(
        kind=request.kind,
        arrays=_layouts(shapes),
        expects=_layouts(request.expects),
        wide=request.wide,
        widths={name: each.message for name, each in widths.items()},
    )


def read_request(
    question: pb.Question, plan: str, messages: Iterator[Framed], receiver: Receiver | None = None
) -> Request:
    """Checks the header against the limits before it allocates the payload. `receiver` lasts as long as the stream."""
    shapes, expects = _shapes(question.arrays), _shapes(question.expects)
    _check_sizes(shapes, expects, question.wide)
    size = sum(piece.size for piece in question.pieces) if question.pieces else payload_size(shapes)
    limits.check_limit(size, payload_size(shapes), "bytes in the pieces of this request")
    payload = np.empty(size, np.uint8).data
    for offset, data in read_chunks(messages, len(payload)):
        payload[offset : offset + len(data)] = data
    if question.pieces:
        payload = (receiver or Receiver()).receive(question.pieces, shapes, payload)
    return Request(question.kind, plan, unpack(payload, shapes), expects, question.wide)


def encode_labels(labels: Mapping[str, frozenset[str]]) -> dict[str, pb.Answer.Labels]:
    return {column: pb.Answer.Labels(values=sorted(values)) for column, values in labels.items()}


def decode_labels(answer: pb.Answer) -> dict[str, frozenset[str]]:
    return {column: frozenset(answer.labels[column].values) for column in sorted(answer.labels)}


def _layouts(shapes: Mapping[str, Shape]) -> list[pb.Layout]:
    return [pb.Layout(name=name, shape=shapes[name]) for name in sorted(shapes)]


def _shapes(layouts: Sequence[pb.Layout]) -> dict[str, Shape]:
    limits.check_limit(len(layouts), limits.ARRAYS, "arrays in a request")
    for layout in layouts:
        limits.check_limit(len(layout.shape), limits.DIMENSIONS, "dimensions in an array")
        # An array with no values still has a shape, which NumPy must be able to hold.
        limits.check_limit(math.prod(filter(None, layout.shape)), 1 << 40, "cells in an array's shape")
    shapes = {layout.name: tuple(layout.shape) for layout in layouts}
    if len(shapes) != len(layouts):
        raise MalformedError("A request names one array twice.")
    return shapes


def _check_sizes(shapes: Mapping[str, Shape], expects: Mapping[str, Shape], wide: bool) -> None:
    limits.check_limit(payload_size(shapes), limits.REQUEST_BYTES, "bytes in a request")
    answer_limit = limits.WIDE_ANSWER_BYTES if wide else limits.ANSWER_BYTES
    limits.check_limit(payload_size(expects), answer_limit, "bytes in an answer")
