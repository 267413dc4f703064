"""The bytes that a site receives, as over an undisturbed stream."""

from collections.abc import Mapping, Sequence

from fedinla.sites import Request
from fedinla.wire.codec import FLOAT, encode_question
from fedinla.wire.masking.widths import Widths
from fedinla.wire.pieces import Piece, Sender


class Meter:
    def __init__(self) -> None:
        self.bytes = 0
        self._plan, self._sender = "", Sender()

    def count(self, request: Request, pieces: Sequence[Piece], widths: Mapping[str, Widths]) -> None:
        question = encode_question(request, widths)
        headers, payload = self._sender.send(pieces)
        question.pieces.extend(headers)
        plain = FLOAT.itemsize * sum(array.size for array in request.arrays.values())
        self.bytes += question.ByteSize() + (sum(map(len, payload)) if pieces else plain)
        if request.plan != self._plan:
            self._plan, self.bytes = request.plan, self.bytes + len(request.plan.encode())
