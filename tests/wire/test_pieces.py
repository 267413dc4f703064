"""A request arrives bit for bit, without the bytes that repeat."""

import numpy as np
import pytest

from fedinla.errors import RefusalError
from fedinla.sites import Request
from fedinla.wire import codec, limits
from fedinla.wire.pieces import Receiver, Sender, pieces_of
from fedinla.wire.v1 import federation_pb2 as pb

ROWS = np.random.default_rng(0).normal(size=(4, 2001))


def carried(sender, receiver, **arrays):
    """The bytes that it took."""
    question = codec.encode_question(Request("test", arrays=arrays))
    headers, payload = sender.send(pieces_of(arrays))
    question.pieces.extend(headers)
    messages = (pb.ToSite(chunk=data) for data in codec.chunks(payload))
    received = codec.read_request(question, "", messages, receiver).arrays
    assert {n: (a.shape, a.tobytes()) for n, a in received.items()} == {
        n: (a.shape, a.tobytes()) for n, a in arrays.items()
    }
    return sum(map(len, payload))


def test_a_row_travels_once_on_a_stream():
    ends = Sender(), Receiver()
    assert carried(*ends, x=ROWS[:2], mean=ROWS[:2], theta=np.ones((2, 3))) == ROWS[:2].nbytes + 48
    assert carried(*ends, x=ROWS[::-1], none=np.zeros((0, 2001, 3)), empty=np.zeros((2, 0))) == ROWS[2:].nbytes
    assert carried(*ends, directions=ROWS.reshape(4, 3, 667)) == 0


def test_a_run_costs_a_bit_for_each_value_and_keeps_the_sign_of_zero():
    row = np.repeat([0.0, -0.0, 1.5, 0.0], [1000, 1, 500, 500])[None]
    assert carried(Sender(), Receiver(), x=row, y=np.zeros(1001), z=np.zeros(1002)) == 251 + 4 * 8 + 2 * (126 + 8)


@pytest.mark.slow
def test_both_ends_forget_the_oldest_rows():
    ends, row = (Sender(), Receiver()), np.arange(limits.KEPT_PIECES_BYTES / 8 / 2 - 1000)[None]
    sizes = [carried(*ends, x=each) for each in (ROWS[:1], row, ROWS[:1], row + 1, ROWS[:1], row + 1)]
    assert sizes == [ROWS[0].nbytes, row.nbytes, 0, row.nbytes, ROWS[0].nbytes, 0]


@pytest.mark.parametrize(
    ("pieces", "data"),
    [
        ([{"repeats": 1}], b""),
        ([{"size": 8}, {"size": 8}], bytes(16)),
        ([{"size": 133}], bytes(133)),
        ([{"size": 133}], b"\xc0" + bytes(132)),
        ([{"size": 3}], b"\x80\0\0"),
        ([{"size": 2**60}], b""),
    ],
    ids=range(6),
)
def test_pieces_that_do_not_fit_are_refused(pieces, data):
    question = pb.Question(arrays=[pb.Layout(name="x", shape=[1000])], pieces=pieces)
    with pytest.raises(RefusalError, match="pieces of"):
        codec.read_request(question, "", iter([pb.ToSite(chunk=data)]))
