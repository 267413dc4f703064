"""The CHOLMOD backend, through scikit-sparse 0.4."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sksparse import cholmod

from fedinla.arrays import Bools, Floats, Ints, Sparse
from fedinla.linalg.base import NotPositiveDefiniteError
from fedinla.linalg.blocks import Block, make_blocks
from fedinla.linalg.elimination import inverse_permutation, permute
from fedinla.linalg.ordering import best_elimination, nested_dissection
from fedinla.linalg.pattern import Pattern
from fedinla.linalg.takahashi import selected_inverse
from fedinla.linalg.threads import serial_openmp

# CHOLMOD's own rule: operations for each entry of the factor from which dense supernodes pay.
_SUPERNODAL_FROM = 40


class CholmodAnalysis:
    """CHOLMOD gets the matrix already permuted, so that one order serves it and the selected inverse."""

    def __init__(self, pattern: Pattern) -> None:
        elimination = best_elimination(pattern, [partial(_order, method) for method in ("amd", "metis", "nesdis")])
        self.order = elimination.order
        self.rank = inverse_permutation(self.order)
        self._permuted, self.source = permute(pattern, self.order)
        self.flops = elimination.flops
        self.supernodal = elimination.flops >= _SUPERNODAL_FROM * elimination.nnz
        # Supernodes are padded with zeros, and single columns carry row numbers: either way about half as much again.
        self.factor_bytes = 12 * elimination.nnz
        self._symbolic = cholmod.analyze(
            self._lower(np.ones(pattern.nnz)),
            mode="supernodal" if self.supernodal else "simplicial",
            ordering_method="natural",
        )
        self._layout: tuple[list[Block], list[Bools]] | None = None

    def factor(self, values: Floats) -> "CholmodCholesky":
        try:
            with serial_openmp():
                numeric = self._symbolic.cholesky(self._lower(values[self.source]))
        except cholmod.CholmodNotPositiveDefiniteError as error:
            raise NotPositiveDefiniteError(self.order[min(error.column, len(self.order) - 1)]) from None
        except cholmod.CholmodOutOfMemoryError:
            raise MemoryError(f"A sparse factor needs about {self.factor_bytes / 1e9:.1f} GB.") from None
        return CholmodCholesky(self, numeric)

    def layout(self, root: Sparse) -> tuple[list[Block], list[Bools]]:
        """The blocks, and for each the places in its flattened panel that the entries of `root` fill.

        They are read off the first factor, because only that shows the zeros with which CHOLMOD pads supernodes.
        """
        if self._layout is None:
            size, indptr, indices = root.shape[0], root.indptr, root.indices
            counts = np.diff(indptr).astype(np.int64)
            parent = np.where(counts > 1, indices.take(indptr[:-1] + 1, mode="clip"), size)
            blocks = make_blocks(self._permuted, parent, counts, indptr, indices)
            local = np.empty(size, dtype=np.intp)
            masks = []
            for block in blocks:
                local[block.start : block.stop] = np.arange(block.width)
                local[block.rows] = np.arange(block.width, block.height)
                positions = np.repeat(np.arange(block.width) * block.height, counts[block.start : block.stop])
                positions += local.take(indices[indptr[block.start] : indptr[block.stop]])
                masks.append(np.zeros(block.width * block.height, dtype=bool))
                masks[-1][positions] = True
            self._layout = blocks, masks
        return self._layout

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
        root = self._numeric.L()
        blocks, masks = self._analysis.layout(root)
        data, indptr = root.data, root.indptr

        def panel(index: int) -> tuple[Floats, Floats]:
            block = blocks[index]
            flat = np.zeros(len(masks[index]))
            flat[masks[index]] = data[indptr[block.start] : indptr[block.stop]]
            columns = flat.reshape(block.width, -1).T
            return columns[: block.width], columns[block.width :]

        inverse = np.empty(len(self._analysis.source))
        inverse[self._analysis.source] = selected_inverse(blocks, panel)
        return inverse


def _order(method: str, graph: Sparse) -> Ints:
    try:
        return np.array(cholmod.analyze(sparse.csc_matrix(graph.T), mode="simplicial", ordering_method=method).P())
    except cholmod.CholmodNotInstalledError:  # SuiteSparse can be built without METIS
        return nested_dissection(graph)
