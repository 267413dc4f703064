"""The backend that needs only SciPy: a multifrontal Cholesky factorisation on dense blocks.

A block's front F holds its own entries and its children's updates. With its columns J and the rows R below them,

    L[J, J] L[J, J]ᵀ = F[J, J],    L[R, J] = F[R, J] L[J, J]⁻ᵀ,    update = F[R, R] − L[R, J] L[R, J]ᵀ.

Liu, J. W. H. (1992). The multifrontal method for sparse matrix solution: theory and practice. SIAM Review 34, 82-109.
"""

import numpy as np
from scipy.linalg import blas, lapack

from fedinla.arrays import Floats, Ints
from fedinla.linalg.base import NotPositiveDefiniteError
from fedinla.linalg.blocks import make_blocks
from fedinla.linalg.elimination import inverse_permutation, permute
from fedinla.linalg.ordering import ORDERINGS, best_elimination
from fedinla.linalg.pattern import Pattern
from fedinla.linalg.takahashi import selected_inverse
from fedinla.linalg.threads import threads_by_block

# Columns of an update added at a time, which skips most of its upper triangle.
_STRIP = 64


class MultifrontalAnalysis:
    def __init__(self, pattern: Pattern) -> None:
        tree = best_elimination(pattern, ORDERINGS)
        self.order = tree.order
        self.rank = inverse_permutation(self.order)
        permuted, self.source = permute(pattern, self.order)
        indptr = np.append(permuted.diagonal, permuted.nnz)
        self.blocks = make_blocks(permuted, tree.parent, tree.counts, indptr, permuted.rows)
        self.flops = tree.flops
        self.factor_bytes = 8 * sum(block.width * block.height for block in self.blocks)

    def factor(self, values: Floats) -> "MultifrontalCholesky":
        values = values[self.source]
        panels: list[tuple[Floats, Floats]] = []
        fronts: dict[int, Floats] = {}  # flattened, and begun by the first child to finish
        with threads_by_block() as prepare:
            for index, block in enumerate(self.blocks):
                prepare(block.flops)
                width, height = block.width, block.height
                flat = fronts.pop(index) if block.children else np.zeros(height * height)
                flat[block.positions] += values[block.entries]
                front = flat.reshape(height, height).T
                head, failed_at = lapack.dpotrf(front[:width, :width], lower=1)
                if failed_at:
                    raise NotPositiveDefiniteError(self.order[block.start + failed_at - 1])
                tail = np.empty((0, width))
                if height > width:
                    tail = blas.dtrsm(1.0, head, front[width:, :width], side=1, lower=1, trans_a=1)
                    update = blas.dsyrk(-1.0, tail, 1.0, front[width:, width:], lower=1)
                    parent_height = self.blocks[block.parent].height
                    if block.parent not in fronts:
                        fronts[block.parent] = np.zeros(parent_height**2)
                    _scatter_add(fronts[block.parent], parent_height, block.in_parent, update)
                panels.append((head, tail))
        return MultifrontalCholesky(self, panels)


class MultifrontalCholesky:
    """For each block, the factor's diagonal square and the rectangle below it."""

    def __init__(self, analysis: MultifrontalAnalysis, panels: list[tuple[Floats, Floats]]) -> None:
        self._analysis = analysis
        self._panels = panels
        pivots = np.concatenate([head.diagonal() for head, _ in panels])
        if not np.isfinite(pivots).all():  # after an overflow; OpenBLAS takes NaN for a positive pivot
            raise NotPositiveDefiniteError(analysis.order[np.isfinite(pivots).argmin()])
        self.log_det = 2 * float(np.log(pivots).sum())

    def solve(self, rhs: Floats) -> Floats:
        work = np.ascontiguousarray(rhs[self._analysis.order].reshape(len(rhs), -1), dtype=float)
        for block, (head, tail) in zip(self._analysis.blocks, self._panels, strict=True):
            # Transposed, a run of rows is in Fortran order, and BLAS works on it in place.
            own = work[block.start : block.stop].T
            blas.dtrsm(1.0, head, own, side=1, lower=1, trans_a=1, overwrite_b=1)
            if len(tail):
                work[block.rows] -= blas.dgemm(1.0, own, tail, trans_b=1).T
        return self._substitute_back(work).reshape(rhs.shape)

    def correlate(self, noise: Floats) -> Floats:
        return self._substitute_back(np.array(noise, dtype=float, order="C"))

    def selected_inverse(self) -> Floats:
        inverse = np.empty(len(self._analysis.source))
        inverse[self._analysis.source] = selected_inverse(self._analysis.blocks, self._panels.__getitem__)
        return inverse

    def _substitute_back(self, work: Floats) -> Floats:
        for block, (head, tail) in zip(reversed(self._analysis.blocks), reversed(self._panels), strict=True):
            own = work[block.start : block.stop].T
            if len(tail):
                own -= blas.dgemm(1.0, work[block.rows].T, tail)
            blas.dtrsm(1.0, head, own, side=1, lower=1, overwrite_b=1)
        return work[self._analysis.rank]


def _scatter_add(front: Floats, height: int, chosen: Ints, update: Floats) -> None:
    """Add the lower triangle of `update` to rows and columns `chosen` of a flattened front."""
    for start in range(0, len(chosen), _STRIP):
        strip = slice(start, start + _STRIP)
        positions = chosen[strip, None] * height + chosen[start:]
        np.add.at(front, positions.ravel(), update.T[strip, start:].ravel())
