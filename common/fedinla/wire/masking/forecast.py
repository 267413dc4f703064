"""The coordinator's choice of widths, from earlier totals alone. So a replay chooses the same."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fedinla.arrays import Bools, Floats, Sparse
from fedinla.sites import ANSWER_BOUND, Request
from fedinla.wire import limits
from fedinla.wire.masking.widths import COARSEST, FINEST, MODULUS, Width, Widths, errors_of

_FEWEST_ENTRIES = 1000  # in a row. A smaller array costs less than the round trip that a wrong forecast adds
_GROWTH = 2.0**8  # by which a narrow entry may exceed its last size


@dataclass(frozen=True)
class _Seen:
    """Of one array: the entries that have been other than 0, the `largest` of all, and each one's `last` size."""

    occupied: Bools
    largest: float
    last: Floats
    follows: bool  # whether the last total had the entries that its request implied


class Forecast:
    def __init__(self) -> None:
        self._seen: dict[tuple[str, int], _Seen] = {}

    def widths(self, request: Request) -> dict[str, Widths]:
        seen = {name: self._like(name, request.expects[name][-1]) for name in _large(request)}
        chosen = {name: _widths(each, request.compact[name]) for name, each in seen.items() if each}
        return chosen if sum(each.message.ByteSize() for each in chosen.values()) <= limits.WIDTHS_BYTES else {}

    def learn(self, request: Request, total: Mapping[str, Floats]) -> None:
        for name in _large(request):
            rows = total[name].reshape(-1, total[name].shape[-1])
            last = np.maximum(rows.max(axis=0), -rows.min(axis=0))
            occupied, largest = last > 0, float(last.max())
            if before := self._seen.get((name, len(last))):
                occupied, largest = occupied | before.occupied, max(largest, before.largest)
            if largest:  # or every point has failed
                self._seen[name, len(last)] = _Seen(occupied, largest, last, _follows(rows[0], request.compact[name]))

    def _like(self, name: str, length: int) -> _Seen | None:
        """A new array is taken to be like the first that was as long, a gradient, but gets the coarsest step."""
        alike = (replace(each, largest=ANSWER_BOUND) for (_, other), each in self._seen.items() if other == length)
        return self._seen.get((name, length)) or next(alike, None)


def _large(request: Request) -> list[str]:
    shapes = request.expects.items()
    return [name for name, shape in shapes if name in request.compact and all(shape) and shape[-1] >= _FEWEST_ENTRIES]


def _widths(seen: _Seen, implied: Sparse | None) -> Widths:
    exponent = int(np.clip(math.ceil(math.log2(2 * _GROWTH * seen.largest / MODULUS)), FINEST, COARSEST))
    of_entries = np.full(len(seen.last), Width.FULL, np.uint8)
    of_entries[2 * _GROWTH * seen.last <= MODULUS * 2.0**exponent] = Width.NARROW
    of_entries[~seen.occupied] = Width.ZERO
    if implied is not None and seen.follows:
        of_entries[_has_terms(implied)] = Width.IMPLIED
    return Widths(of_entries, exponent)


def _follows(row: Floats, implied: Sparse | None) -> bool:
    if implied is None:
        return False
    return bool((np.abs(implied @ row - row) <= implied @ errors_of(row, 2.0**COARSEST))[_has_terms(implied)].all())


def _has_terms(implied: Sparse) -> Bools:
    return np.diff(implied.indptr) > 0
