"""A large array in fewer bytes: which of its entries travel, in how many bits, and the checks that those sufficed.

A narrow entry is a whole number of steps modulo 2**64. Only the total must fit, so no site compares its own value with
a limit, and nothing says whose value is large. For each kind of entry that does not travel in full, a site adds a few
means of them, under fixed pseudo-random weights. These are linear, so their sums follow from the total of the array.
If the coordinator's reading of that total does not reproduce them, it asks again.
"""

import hashlib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, lru_cache
from types import MappingProxyType

import numpy as np
from numpy.typing import NDArray

from fedinla.arrays import Floats, Ints, Sparse
from fedinla.errors import RefusalError
from fedinla.sites import Shape
from fedinla.wire.v1 import federation_pb2 as pb

# Of a narrow entry's step, as powers of two. A site refuses a coarser one, whose rounding would say more of its values.
FINEST, COARSEST = -64, -40
MODULUS = 2.0**64  # in steps
_CHECKS = 2  # for each row and kind of entry
# One wrapped entry moves a check by at least half the modulus. Several cancel to this share of it once in 2**22.
_WRAP_TOLERANCE = 2.0**-24
_FLOAT_TOLERANCE = 2.0**-40  # of the sizes of an implied entry's terms


class Width(IntEnum):
    """These travel, so they never change. A kind's check can fail because an earlier kind's does."""

    ZERO = 0
    NARROW = 1
    IMPLIED = 2
    FULL = 3


_CHECKED = (Width.ZERO, Width.NARROW, Width.IMPLIED)


@dataclass(frozen=True, eq=False)
class Widths:
    """A `Width` for each of the n entries along an array's last axis, which holds in all of its r rows."""

    of_entries: NDArray[np.uint8]
    exponent: int

    @property
    def step(self) -> float:
        return 2.0**self.exponent

    @property
    def counts(self) -> tuple[int, int]:
        """Of the full numbers, checks included, and of the narrow ones that one row takes."""
        return len(self._entries[Width.FULL]) + len(_CHECKED) * _CHECKS, len(self._entries[Width.NARROW])

    @cached_property
    def message(self) -> pb.Widths:
        return pb.Widths(of_entries=zlib.compress(self.of_entries.tobytes()), exponent=self.exponent)

    def split(self, rows: Floats) -> tuple[Floats, Floats]:
        """(r, n) to the full numbers, and the narrow ones in steps."""
        parts = {width: rows.take(entries, axis=1) for width, entries in self._entries.items()}
        checks = (_weighted_means(parts[width]) for width in _CHECKED)
        return np.hstack([parts[Width.FULL], *checks]), parts[Width.NARROW] / self.step

    def join(self, full: Floats, narrow: Floats, implied: Sparse | None, sites: int) -> "Floats | Widths":
        """The total (r, n), from the sums of what `split` gave. If a check fails, the widths to ask with instead."""
        entries, rows = self._entries, np.zeros((len(full), len(self.of_entries)))
        checks = np.split(full[:, len(entries[Width.FULL]) :], len(_CHECKED), axis=1)
        rows[:, entries[Width.FULL]] = full[:, : len(entries[Width.FULL])]
        rows[:, entries[Width.NARROW]] = narrow = narrow * self.step
        if (np.abs(checks[Width.ZERO]) * len(entries[Width.ZERO]) > sites * self.step).any():
            return self._widened(Width.ZERO)
        if _apart(narrow, checks[Width.NARROW], _WRAP_TOLERANCE * MODULUS * self.step):
            return self._widened(Width.NARROW)
        if implied is not None and len(entries[Width.IMPLIED]):
            terms = implied[entries[Width.IMPLIED]]
            errors = errors_of(rows, sites * self.step) @ terms.sum(axis=0)
            rows[:, entries[Width.IMPLIED]] = found = np.array([terms @ row for row in rows])
            if _apart(found, checks[Width.IMPLIED], errors[:, None]):
                return self._widened(Width.IMPLIED)
        return rows

    def _widened(self, width: Width) -> "Widths":
        return replace(self, of_entries=np.where(self.of_entries == width, np.uint8(Width.FULL), self.of_entries))

    @cached_property
    def _entries(self) -> dict[Width, Ints]:
        return {width: np.flatnonzero(self.of_entries == width.value) for width in Width}


NO_WIDTHS: Mapping[str, Widths] = MappingProxyType({})


def errors_of(terms: Floats, rounding: float) -> Floats:
    """Bounds on what each may add to the gap between an implied entry and the sites' own sum."""
    return rounding + _FLOAT_TOLERANCE * np.abs(terms)


def read_widths(question: pb.Question, expects: Mapping[str, Shape]) -> dict[str, Widths]:
    found = {}
    for name, message in question.widths.items():
        length = expects[name][-1] if expects.get(name) and all(expects[name]) and not question.wide else 0
        try:
            of_entries = np.frombuffer(zlib.decompressobj().decompress(message.of_entries, length + 1), np.uint8)
        except zlib.error:
            of_entries = np.zeros(0, np.uint8)
        if not (0 < length == len(of_entries) and of_entries.max() <= Width.FULL):
            raise RefusalError("The widths in a request do not fit its answer. Check that all run one release.")
        if not FINEST <= message.exponent <= COARSEST:
            raise RefusalError(f"A request may ask for sums in steps of 2^{FINEST} to 2^{COARSEST} only.")
        found[name] = Widths(of_entries, message.exponent)
    return found


def _apart(part: Floats, checks: Floats, tolerance: Floats | float) -> bool:
    """`tolerance` is for the weighted sum."""
    return bool((np.abs(_weighted_means(part) - checks) * part.shape[1] > tolerance).any())


def _weighted_means(part: Floats) -> Floats:
    """(r, m) to (r, checks). Unlike BLAS, `einsum` gives the same bits with any number of threads."""
    if not part.any():
        return np.zeros((len(part), _CHECKS))
    return np.einsum("rm,cm->rc", part, _weights(part.shape[1])) / part.shape[1]


@lru_cache(maxsize=16)
def _weights(count: int) -> Floats:
    """(checks, count), from ½ to 1."""
    words = np.frombuffer(hashlib.shake_128(b"fedinla checks 1").digest(4 * _CHECKS * count), "<u4")
    return 0.5 + words.reshape(_CHECKS, count) * 2.0**-33
