import struct

import numpy as np
import pytest

from fedinla.errors import RefusalError
from fedinla.sites import Request
from fedinla.wire import codec, limits
from fedinla.wire.v1 import federation_pb2 as pb


def frames(*parts):
    return (pb.ToSite(chunk=part) for part in parts)


def test_the_payload_is_little_endian_row_major_in_order_of_name():
    arrays = {"b": np.asfortranarray([[1.0, 2.0], [3.0, 4.0]]), "a": np.array([5.0], dtype=">f8")}
    assert b"".join(codec.pack(arrays)) == struct.pack("<5d", 5, 1, 2, 3, 4)


@pytest.mark.parametrize("seed", range(20))
def test_any_request_survives_the_wire_bit_for_bit(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(limits, "CHUNK_BYTES", int(rng.integers(1, 300)))
    shapes = {f"é{i}": tuple(map(int, rng.integers(0, 5, rng.integers(0, 4)))) for i in rng.permutation(4)}
    arrays = {name: rng.normal(size=shape) * 10.0 ** rng.integers(-300, 300) for name, shape in shapes.items()}
    request = Request("kind", "plan", arrays, shapes, wide=bool(seed % 2))
    parts = list(codec.chunks(codec.pack(arrays)))
    assert all(len(part) == limits.CHUNK_BYTES for part in parts[:-1])
    question = pb.Question.FromString(codec.encode_question(request).SerializeToString())
    received = codec.read_request(question, "plan", frames(*parts))
    assert (received.kind, received.expects, received.wide) == ("kind", shapes, request.wide)
    for name, array in arrays.items():
        np.testing.assert_array_equal(received.arrays[name], array, strict=True)


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"arrays": [pb.Layout(name="x", shape=[2**30])]}, "bytes in a request"),
        ({"arrays": [pb.Layout(name="x", shape=[2**32, 2**32])]}, "cells"),
        ({"arrays": [pb.Layout(name="x", shape=[0, 2**63])]}, "cells"),
        ({"arrays": [pb.Layout(name="x", shape=[1] * 9)]}, "dimensions"),
        ({"arrays": [pb.Layout(name=str(i)) for i in range(2000)]}, "arrays in a request"),
        ({"arrays": [pb.Layout(name="x"), pb.Layout(name="x")]}, "twice"),
        ({"expects": [pb.Layout(name="x", shape=[2**28])]}, "bytes in an answer"),
        ({"expects": [pb.Layout(name="x", shape=[2**22])], "wide": True}, "bytes in an answer"),
    ],
)
def test_a_header_past_the_limits_is_refused_before_any_payload_is_read(fields, complaint):
    messages = frames(b"untouched")
    with pytest.raises(RefusalError, match=complaint):
        codec.read_request(pb.Question(**fields), "", messages)
    assert next(messages).chunk == b"untouched"


@pytest.mark.parametrize("parts", [[bytes(17)], [bytes(8), bytes(9)], [bytes(8), b""]])
def test_a_payload_must_have_the_announced_size(parts):
    with pytest.raises(codec.MalformedError):
        codec.read_request(pb.Question(arrays=[pb.Layout(name="x", shape=[2])]), "", frames(*parts))


def test_a_stream_that_ends_early_yields_no_request():
    with pytest.raises(codec.StreamEndedError):
        codec.read_request(pb.Question(arrays=[pb.Layout(name="x", shape=[2])]), "", frames(bytes(8)))
