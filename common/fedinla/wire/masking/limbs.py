"""Integers modulo 2**(64·L), as uint64 arrays of shape (L, n) with the least significant limb first.

Carries are essential. Limbs summed apart would show the sum of the sites' whole parts beside the sum of their
fractions, which is more than the total.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Limbs: TypeAlias = NDArray[np.uint64]
LIMB = np.dtype("<u8")


class Accumulator:
    """Adds to and subtracts from `limbs` in place. Carries are counted, and passed on once, by `settle`."""

    def __init__(self, limbs: Limbs) -> None:
        self._limbs = limbs
        self._carries = np.zeros(limbs[:-1].shape, dtype=np.int16)

    def add(self, term: Limbs) -> None:
        self._limbs += term
        self._carries += self._limbs[:-1] < term[:-1]

    def subtract(self, term: Limbs) -> None:
        self._carries -= self._limbs[:-1] < term[:-1]
        self._limbs -= term

    def settle(self) -> Limbs:
        for place, carry in enumerate(self._carries, start=1):
            limb, term = self._limbs[place], carry.astype(np.int64).view(np.uint64)
            limb += term
            if place < len(self._carries):
                # A negative carry was added as 2**64 more than it is.
                self._carries[place] += limb < term
                self._carries[place] -= carry < 0
        self._carries[:] = 0
        return self._limbs
