"""The CHOLMOD backend, through scikit-sparse 0.4."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sksparse import cholmod

from fedinla.arrays import Floats, Ints, Sparse
from fedinla.errors import RefusalError
from fedinla.linalg.base import NotPositiveDefiniteError
from fedinla.linalg.columnwise import ColumnwiseInverse
from fedinla.linalg.elimination import inverse_permutation, permute
from fedinla.linalg.ordering import best_elimination, nested_dissection
from fedinla.linalg.pattern import Pattern
from fedinla.linalg.takahashi import BlockwiseInverse
from fedinla.linalg.threads import cholmod_threads

# CHOLMOD's own rule: operations for each entry of the factor from which dense supernodes pay.
_SUPERNODAL_FROM = 40
# Operations for each column up to which the selected inverse is faster without dense blocks.
_THIN_UP_TO = 40


class CholmodAnalysis:
    """CHOLMOD gets the matrix already permuted, so that one order serves it and the selected inverse."""

    def __init__(self, pattern: Pattern) -> None:
        elimination = best_elimination(pattern, ORDERINGS)
        self.order = elimination.order
        self.rank = inverse_permutation(self.order)
        self._permuted, self.source = permute(pattern, self.order)
        self.flops = elimination.flops
        self.supernodal = elimination.flops >= _SUPERNODAL_FROM * elimination.nnz
        # Supernodes are padded with zeros, and single columns carry row numbers: either way about half as much again.
        self.factor_bytes = 12 * elimination.nnz
        mode = "supernodal" if self.supernodal else "simplicial"
        try:
            self._symbolic = cholmod.analyze(self._lower(np.ones(pattern.nnz)), mode=mode, ordering_method="natural")
        except cholmod.CholmodTooLargeError:
            raise RefusalError(
                f"The sparse factor needs {self.factor_bytes / 1e9:.0f} GB, more than CHOLMOD's 32-bit indices "
                "reach. Install fedinla with a C compiler, for a solver without that limit, or make the field coarser."
            ) from None
        self._thin = not self.supernodal and self.flops <= _THIN_UP_TO * pattern.size
        self._invert: Callable[[Sparse], Floats] | None = None

    def factor(self, values: Floats) -> "CholmodCholesky":
        try:
            with cholmod_threads(self.flops):
                numeric = self._symbolic.cholesky(self._lower(values[self.source]))
        except cholmod.CholmodNotPositiveDefiniteError as error:
            raise NotPositiveDefiniteError(self.order[min(error.column, len(self.order) - 1)]) from None
        except cholmod.CholmodOutOfMemoryError:
            raise MemoryError(f"A sparse factor needs about {self.factor_bytes / 1e9:.1f} GB.") from None
        return CholmodCholesky(self, numeric)

    def selected_inverse(self, numeric: Any) -> Floats:
        # The index maps are read off the first factor, since only that shows how CHOLMOD pads supernodes with zeros.
        root = numeric.LD() if self._thin else numeric.L()
        if self._invert is None:
            self._invert = (ColumnwiseInverse if self._thin else BlockwiseInverse)(self._permuted, root)
        inverse = np.empty(len(self.source))
        inverse[self.source] = self._invert(root)
        return inverse

    def _lower(self, values: Floats) -> Sparse:
        return sparse.csc_matrix(self._permuted.lower(values))


class CholmodCholesky:
    """LLᵀ if supernodal, else LDLᵀ. Asking scikit-sparse to solve with the other form would convert the factor."""

    def __init__(self, analysis: CholmodAnalysis, numeric: Any) -> None:
        self._analysis = analysis
        self._numeric = numeric
        self._pivots = numeric.D()
        positive = (self._pivots > 0) & np.isfinite(self._pivots)
        if not positive.all():  # LDLᵀ goes through an indefinite matrix without complaint
            raise NotPositiveDefiniteError(analysis.order[positive.argmin()])
        self.log_det = float(np.log(self._pivots).sum())

    def solve(self, rhs: Floats) -> Floats:
        permuted = np.asfortranarray(rhs.T.take(self._analysis.order, -1).T, dtype=float)
        return self._numeric.solve_A(permuted).T.take(self._analysis.rank, -1).T

    def correlate(self, noise: Floats) -> Floats:
        unit_diagonal = not self._analysis.supernodal
        if unit_diagonal:
            noise = noise / np.sqrt(self._pivots)[:, None]
        draws = self._numeric.solve_Lt(np.asfortranarray(noise), use_LDLt_decomposition=unit_diagonal)
        return draws.T.take(self._analysis.rank, -1).T

    def selected_inverse(self) -> Floats:
        return self._analysis.selected_inverse(self._numeric)


def _order(method: str, graph: Sparse) -> Ints:
    try:
        # With 32-bit indices, CHOLMOD might refuse an order for the size of a factor that it is not asked for.
        matrix = sparse.csc_matrix(graph.T)
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
        return np.array(cholmod.analyze(matrix, mode="simplicial", ordering_method=method, use_long=True).P())
    except cholmod.CholmodNotInstalledError:  # SuiteSparse can be built without METIS
        return nested_dissection(graph)


ORDERINGS = [partial(_order, method) for method in ("amd", "metis", "nesdis")]
