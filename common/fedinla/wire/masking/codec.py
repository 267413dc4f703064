"""Float64 values as fixed-point integers in two's complement, and where they lie in a masked answer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fedinla.arrays import Floats
from fedinla.errors import FitError
from fedinla.sites import ANSWER_BOUND, Request
from fedinla.wire.masking.limbs import LIMB, Limbs
from fedinla.wire.masking.widths import MODULUS, NO_WIDTHS, Widths

# The full codecs keep at least 13 spare bits, so that the sum over this many sites cannot wrap.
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


class WrappingCodec(Codec):
    """Whole numbers modulo 2**64. A value of any size may be added, and a sum is right if it is below 2**63 in size."""

    limbs, block, bound = 1, 16384, math.inf

    def encode(self, values: Floats) -> Limbs:
        rest = np.rint(values - MODULUS * np.rint(values / MODULUS))  # the subtraction is exact
        rest[rest == MODULUS / 2] *= -1
        return rest.astype(np.int64).astype(LIMB)[None]

    def decode(self, limbs: Limbs) -> Floats:
        return limbs[0].astype(np.int64).astype(np.float64)


@dataclass(frozen=True)
class Block:
    """It ends with one more number, a zero. Masked like the rest, that sums to zero only if the masks cancel."""

    codec: Codec
    numbers: slice
    bytes: slice

    def limbs_in(self, data: bytearray | memoryview) -> Limbs:
        """A view of its bytes."""
        return np.frombuffer(data, dtype=LIMB).reshape(self.codec.limbs, -1)


class TooNarrowError(Exception):
    """The total is not what its widths forecast. These `widths` are wider."""

    def __init__(self, widths: Mapping[str, Widths]) -> None:
        self.widths = widths


class Layout:
    """The answer's arrays end to end, in the order of their names, cut into blocks.

    Of an array with `widths`, only the full numbers stand there. The narrow ones follow those of all arrays.
    """

    def __init__(self, request: Request, widths: Mapping[str, Widths] = NO_WIDTHS) -> None:
        self.codec: Codec = ExactCodec() if request.wide else BoundedCodec()
        self._shapes = {name: tuple(request.expects[name]) for name in sorted(request.expects)}
        self._widths, self._implied = widths, request.compact
        self._counts = {name: self._counts_of(name) for name in self._shapes}
        self.full, narrow = (sum(counts[part] for counts in self._counts.values()) for part in (0, 1))
        self.blocks: list[Block] = []
        self.numbers = self.size = 0
        self._add_blocks(self.codec, self.full)
        if narrow:
            self._add_blocks(WrappingCodec(), narrow)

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
        parts = [
            self._widths[name].split(arrays[name].reshape(-1, shape[-1]))
            if name in self._widths
            else (arrays[name], ())
            for name, shape in self._shapes.items()
        ]
        return np.concatenate([np.empty(0), *(np.ravel(each[k]) for k in (0, 1) for each in parts)], dtype=np.float64)

    def unflatten(self, values: Floats, sites: int) -> dict[str, Floats]:
        """Of a sum over so many `sites`. Raises TooNarrowError."""
        arrays, wider, starts = {}, {}, [0, self.full]
        for name, shape in self._shapes.items():
            full, narrow = (values[start : start + n] for start, n in zip(starts, self._counts[name], strict=True))
            starts = [starts[0] + len(full), starts[1] + len(narrow)]
            found: Floats | Widths = full
            if widths := self._widths.get(name):
                rows = math.prod(shape[:-1])
                found = widths.join(full.reshape(rows, -1), narrow.reshape(rows, -1), self._implied.get(name), sites)
            if isinstance(found, Widths):
                wider[name] = found
            else:
                arrays[name] = found.reshape(shape)
        if wider:
            raise TooNarrowError({**self._widths, **wider})
        return arrays

    def _counts_of(self, name: str) -> tuple[int, int]:
        shape = self._shapes[name]
        if name not in self._widths:
            return math.prod(shape), 0
        full, narrow = self._widths[name].counts
        return math.prod(shape[:-1]) * full, math.prod(shape[:-1]) * narrow

    def _add_blocks(self, codec: Codec, count: int) -> None:
        for start in range(0, max(count, 1), codec.block):
            length = min(codec.block, count - start)
            numbers, size = self.numbers + length, self.size + (length + 1) * codec.limbs * LIMB.itemsize
            self.blocks.append(Block(codec, slice(self.numbers, numbers), slice(self.size, size)))
            self.numbers, self.size = numbers, size
