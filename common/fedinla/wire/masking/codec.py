"""Float64 values as fixed-point integers in two's complement, and where they lie in a masked answer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from fedinla.arrays import Floats
from fedinla.errors import FitError
from fedinla.sites import ANSWER_BOUND, Request
from fedinla.wire.masking.limbs import LIMB, Limbs

# Both codecs keep at least 13 spare bits, so that the sum over this many sites cannot wrap.
MAX_SITES = 4096


def within(values: Floats, bound: float) -> bool:
    """Whether every |value| < bound. A NaN is not."""
    return bool(-bound < np.min(values, initial=0.0) and np.max(values, initial=0.0) < bound)


class Codec(ABC):
    """limbs: for each number. block: numbers handled at once, few enough to stay in the cache. bound: on |value|."""

    limbs: int
    block: int
    bound: float

    @abstractmethod
    def encode(self, values: Floats) -> Limbs:
        """(n,) to (limbs, n)."""

    @abstractmethod
    def decode(self, limbs: Limbs) -> Floats:
        """(limbs, n) to (n,), with infinity for what float64 cannot hold."""


class BoundedCodec(Codec):
    """The whole part in one limb and the fraction in the other, to an absolute error of 2**-64."""

    limbs, block, bound = 2, 8192, ANSWER_BOUND

    def encode(self, values: Floats) -> Limbs:
        # Splitting at the nearest integer is exact. Splitting at the floor would round small negative values.
        whole = np.rint(values)
        fraction = np.rint((values - whole) * 2.0**63).astype(np.int64)
        limbs = np.empty((2, len(values)), dtype=LIMB)
        limbs[0] = fraction.view(np.uint64) << np.uint64(1)
        limbs[1] = (whole.astype(np.int64) - (fraction < 0)).view(np.uint64)
        return limbs

    def decode(self, limbs: Limbs) -> Floats:
        fraction, whole = limbs.astype(np.int64)
        return (whole + (fraction < 0)) + fraction * 2.0**-64


class ExactCodec(Codec):
    """Whole multiples of 2**-1074, as every finite float64 is. A sum is exact until it is rounded, once, at the end."""

    limbs, block, bound = 33, 1024, math.inf
    _UNIT = 1 << 1074

    def encode(self, values: Floats) -> Limbs:
        ratios = map(float.as_integer_ratio, values.tolist())
        integers = (top << (self._UNIT.bit_length() - bottom.bit_length()) for top, bottom in ratios)
        data = b"".join(integer.to_bytes(8 * self.limbs, "little", signed=True) for integer in integers)
        return np.frombuffer(data, dtype=LIMB).reshape(-1, self.limbs).T.copy()

    def decode(self, limbs: Limbs) -> Floats:
        data, width = limbs.T.tobytes(), 8 * self.limbs
        return np.array([self._nearest(data[start : start + width]) for start in range(0, len(data), width)])

    def _nearest(self, data: bytes) -> float:
        try:
            return int.from_bytes(data, "little", signed=True) / self._UNIT
        except OverflowError:
            return math.inf


class Layout:
    """The answer's arrays end to end, in the order of their names, cut into blocks.

    Each block ends with one more number, a zero. Masked like the rest, it sums to zero only if the masks cancel.
    """

    def __init__(self, request: Request) -> None:
        self.codec: Codec = ExactCodec() if request.wide else BoundedCodec()
        self._shapes = {name: tuple(request.expects[name]) for name in sorted(request.expects)}
        self.numbers = sum(math.prod(shape) for shape in self._shapes.values())
        self.blocks = max(1, -(-self.numbers // self.codec.block))
        self.size = (self.numbers + self.blocks) * self.codec.limbs * LIMB.itemsize

    def numbers_of(self, block: int) -> slice:
        return slice(block * self.codec.block, min((block + 1) * self.codec.block, self.numbers))

    def bytes_of(self, block: int) -> slice:
        numbers, width = self.numbers_of(block), self.codec.limbs * LIMB.itemsize
        return slice((numbers.start + block) * width, (numbers.stop + block + 1) * width)

    def limbs_in(self, data: bytes | bytearray | memoryview) -> Limbs:
        """A view of one block's bytes."""
        return np.frombuffer(data, dtype=LIMB).reshape(self.codec.limbs, -1)

    def flatten(self, arrays: Mapping[str, Floats], site: str) -> Floats:
        """(numbers,). Refuses whatever would not arrive as it is."""
        if {name: np.shape(array) for name, array in arrays.items()} != self._shapes:
            raise FitError(f"Site '{site}' computed other arrays than were asked for. Do all run the same version?")
        for name, array in arrays.items():
            if not within(array, self.codec.bound):
                raise FitError(
                    f"At site '{site}', '{name}' is not finite or is too large to be summed, so nothing was sent. "
                    "Look for extreme values there, or use tighter priors."
                )
        return np.concatenate([np.empty(0), *(np.ravel(arrays[name]) for name in self._shapes)], dtype=np.float64)

    def unflatten(self, values: Floats) -> dict[str, Floats]:
        arrays, start = {}, 0
        for name, shape in self._shapes.items():
            arrays[name] = values[start : start + math.prod(shape)].reshape(shape)
            start += math.prod(shape)
        return arrays
