"""The one place where rows are added. It enforces the bound on each in the very integers that it adds.

A row brings a vector g and perhaps a root u, and adds g to `sums` and u uᵀ to `products`. Its length is therefore
√(|g|² + |u|⁴). The integers have so few digits that this length and every partial sum are exact, in any order.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fedinla.arrays import Floats, Ints
from fedinla.questions.noisy import ROW_BOUND
from fedinla.sites import Shape

BLOCK = 8192  # rows at once. Times ROW_BOUND, that is far below 2⁵³
_ROOT_BOUND = math.isqrt(ROW_BOUND)


class Block(NamedTuple):
    """At most `BLOCK` rows, in units of the bound: `vectors` (k, n), `roots` (p, n), and each one's row of the sums."""

    vectors: Floats
    roots: Floats | None = None
    cells: Ints | None = None


def room_for_rounding(size: int) -> float:
    """A row of this length still keeps the bound once its `size` roots are rounded."""
    return 1 - (math.sqrt(size) + 1) / _ROOT_BOUND


def bounded_sums(blocks: Iterable[Block], shape: Shape, size: int = 0) -> dict[str, Ints]:
    """`sums` of that shape and, if the roots have a `size`, `products`. A row that is too long or NaN adds nothing."""
    sums, products = np.zeros((math.prod(shape[:-1]), shape[-1]), dtype=np.int64), np.zeros((size, size), np.int64)
    for block in blocks:
        vectors = np.trunc(block.vectors * ROW_BOUND)
        roots = vectors[:0] if block.roots is None else np.rint(block.roots * _ROOT_BOUND)
        is_within = (vectors * vectors).sum(axis=0) + np.square((roots * roots).sum(axis=0)) <= ROW_BOUND**2
        vectors[:, ~is_within], roots[:, ~is_within] = 0, 0
        products += (roots @ roots.T).astype(np.int64)
        if block.cells is None:
            sums += vectors.sum(axis=1).astype(np.int64)
        else:
            np.add.at(sums, block.cells, vectors.T.astype(np.int64))
    return {"sums": sums.reshape(shape)} | ({"products": products} if size else {})
