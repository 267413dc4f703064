"""The coordinator's half of secure aggregation."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence

import numpy as np

from fedinla.arrays import Floats
from fedinla.errors import FitError, InputError
from fedinla.sites import Request
from fedinla.wire.masking.codec import Block, Layout, within
from fedinla.wire.masking.limbs import Accumulator, Limbs
from fedinla.wire.masking.widths import NO_WIDTHS, Widths


class MaskedSum:
    """The running sum of the masked answers to one attempt at a request.

    It holds one answer's worth of memory, and less than a block for each site in mid-answer. Integer sums do not depend
    on their order, so pieces are added as they arrive.
    """

    def __init__(self, request: Request, sites: Sequence[str], widths: Mapping[str, Widths] = NO_WIDTHS) -> None:
        self._layout = Layout(request, widths)
        self.size = self._layout.size
        self._sum = memoryview(bytearray(self.size))
        self._received = dict.fromkeys(sites, 0)
        self._unfinished = {site: bytearray() for site in sites}

    @property
    def waiting(self) -> tuple[str, ...]:
        """The sites whose answers are not complete."""
        return tuple(site for site, count in self._received.items() if count < self.size)

    def add(self, site: str, data: bytes, offset: int = 0) -> None:
        """Add the bytes of a site's answer from `offset` on. Those that have been added already are skipped."""
        if site not in self._received:
            raise InputError(f"Site '{site}' answered a study in which it takes no part.")
        if not 0 <= offset <= self._received[site] or offset + len(data) > self.size:
            raise InputError(f"The masked answer of site '{site}' has a gap, or is longer than the request allows.")
        fresh, unfinished = memoryview(data)[self._received[site] - offset :], self._unfinished[site]
        blocks = self._layout.blocks
        while fresh:
            block = blocks[bisect_right(blocks, self._received[site], key=lambda each: each.bytes.stop)]
            missing = block.bytes.stop - self._received[site]
            piece, fresh = fresh[:missing], fresh[missing:]
            self._received[site] += len(piece)
            unfinished += piece
            if len(piece) == missing:
                self._add_block(block, unfinished)
                unfinished.clear()

    def total(self) -> dict[str, Floats]:
        """The sum of every site's arrays. Raises TooNarrowError."""
        if self.waiting:
            raise FitError(f"The sum stays masked without the answers of: {', '.join(self.waiting)}.")
        layout = self._layout
        values = np.empty(layout.numbers)
        for block in layout.blocks:
            limbs = self._block(block)
            if limbs[:, -1].any():
                raise FitError(
                    "The sites' masks did not cancel, so the sum was thrown away: not all of them answered the same "
                    "request with the same roster. Check that all run the same version, and submit the study again."
                )
            values[block.numbers] = block.codec.decode(limbs[:, :-1])
        if not within(values[: layout.full], len(self._received) * layout.codec.bound):
            raise FitError("The sum over sites is too large to be held. Look for extreme values, or use larger units.")
        return layout.unflatten(values, len(self._received))

    def _block(self, block: Block) -> Limbs:
        return block.limbs_in(self._sum[block.bytes])

    def _add_block(self, block: Block, data: bytearray) -> None:
        total = Accumulator(self._block(block))
        total.add(block.limbs_in(data))
        total.settle()
