"""The sum of unmasked answers, for studies of one site and consortia that choose to do without masks."""

import io
import tempfile
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fedinla.arrays import Floats
from fedinla.sites import Request
from fedinla.wire.codec import FLOAT, MalformedError, payload_size, unpack
from fedinla.wire.limits import CHUNK_BYTES
from fedinla_server.store.database import StorageError

_KEPT_IN_MEMORY = 1 << 16


class PlainSum:
    """The counterpart of `MaskedSum`.

    Floating-point sums depend on their order, so an answer waits for its turn, and a large one waits in a nameless
    file in `scratch`. Memory then holds one answer however many sites there are.
    """

    def __init__(self, request: Request, sites: Sequence[str], scratch: Path) -> None:
        self.size = payload_size(request.expects)
        self._expects = request.expects
        self._scratch = scratch
        self._sum = np.zeros(self.size // FLOAT.itemsize, FLOAT)
        self._turns = deque(sites)
        self._parked: dict[str, BinaryIO] = {}

    def add(self, site: str, data: bytes, offset: int = 0) -> None:
        """A site's pieces come in order. Starting again from 0 replaces an unfinished answer."""
        if site not in self._turns:
            return
        try:
            if not offset:
                self._parked[site] = self._new_file()
            self._parked[site].write(data)
            self._parked[site].flush()
        except OSError as error:
            self._parked.pop(site, None)
            raise StorageError.because(error.strerror) from error
        while self._turns and self._is_complete(self._turns[0]):
            self._add_whole(self._turns.popleft())

    def total(self) -> dict[str, Floats]:
        return unpack(self._sum.view(np.uint8).data, self._expects)

    def _new_file(self) -> BinaryIO:
        return io.BytesIO() if self.size <= _KEPT_IN_MEMORY else tempfile.TemporaryFile(dir=self._scratch)

    def _is_complete(self, site: str) -> bool:
        return site in self._parked and self._parked[site].tell() == self.size

    def _add_whole(self, site: str) -> None:
        with self._parked.pop(site) as file:
            file.seek(0)
            for start in range(0, len(self._sum), CHUNK_BYTES // FLOAT.itemsize):
                values = np.frombuffer(file.read(CHUNK_BYTES), FLOAT)
                if not np.isfinite(values).all():
                    raise NotFiniteError(site)
                self._sum[start : start + len(values)] += values


class NotFiniteError(MalformedError):
    """Found when the answer's turn comes, which may be while another site is sending."""

    def __init__(self, site: str) -> None:
        super().__init__("An answer holds a number that is not finite.")
        self.site = site
