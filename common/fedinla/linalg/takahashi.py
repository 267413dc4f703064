"""The selected inverse: Takahashi's recursion, a block at a time on BLAS 3."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from fedinla.arrays import Floats, Ints
from fedinla.linalg.blocks import Block

# Columns gathered at a time: few enough to stay in cache and to skip most of the upper triangle.
_STRIP = 64


def selected_inverse(blocks: list[Block], panel: Callable[[int], tuple[Floats, Floats]]) -> Floats:
    """Σ = (LLᵀ)⁻¹ on the blocks' entries. `panel(k)` gives L_JJ and L_RJ for block k's columns J and rows R.

    With Y = L_RJ L_JJ⁻¹:    Σ_RJ = −Σ_RR Y,    Σ_JJ = (L_JJ L_JJᵀ)⁻¹ − Yᵀ Σ_RJ.

    Σ_RR is part of the parent's front, so only the fronts on one path from the root are held at a time. All products
    use SciPy's BLAS: alternating with NumPy's would set two thread pools against each other.
    """
    inverse = np.empty(blocks[-1].entries.stop)
    fronts: dict[int, Floats] = {}
    for index in reversed(range(len(blocks))):
        block = blocks[index]
        width, height = block.width, block.height
        head, tail = panel(index)
        head = lapack.dtrtri(head, lower=1)[0]
        front = np.empty((height, height if block.children else width), order="F")
        if height > width:
            outer = _gather(fronts[block.parent], block.in_parent)
            if blocks[block.parent].children[0] == index:
                del fronts[block.parent]
            weights = blas.dtrmm(1.0, head, tail, side=1, lower=1)
            front[width:, :width] = cross = blas.dsymm(-1.0, outer, weights, lower=1)
            inner = lapack.dlauum(head, lower=1, overwrite_c=1)[0]
            front[:width, :width] = blas.dgemm(-1.0, weights, cross, 1.0, inner, trans_a=1, overwrite_c=1)
            if block.children:
                front[width:, width:] = outer
        else:
            front[:, :width] = lapack.dlauum(head, lower=1, overwrite_c=1)[0]
        inverse[block.entries] = front.ravel(order="F")[block.positions]
        if block.children:
            fronts[index] = front
    return inverse


def _gather(front: Floats, chosen: Ints) -> Floats:
    """front[chosen][:, chosen] in Fortran order for ascending `chosen`. Only the lower triangle is meaningful."""
    columns = front.T
    if len(chosen) <= 2 * _STRIP:
        return columns.take(chosen, 0).take(chosen, 1, mode="clip").T
    gathered = np.empty((len(chosen), len(chosen)))
    for start in range(0, len(chosen), _STRIP):
        strip, first = slice(start, start + _STRIP), chosen[start]
        gathered[strip, start:] = columns[chosen[strip], first:].take(chosen[start:] - first, 1, mode="clip")
    return gathered.T
