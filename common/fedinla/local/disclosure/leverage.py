"""Whether some combination of columns is large in a few rows and near zero in all the others.

With H the projection onto the columns, the greatest share of its sum of squares that any combination has in the rows S
is the largest eigenvalue of H[S, S]. For one row that is its leverage. H depends on the columns' span only, so no
choice of units, contrasts or spelling changes it.
"""

import numpy as np
from scipy import sparse

from fedinla.arrays import Floats, Sparse
from fedinla.linalg import Pattern, Solver

_RIDGE = 1e-9
# Each start costs a pass over the rows. Fewer than 2 rows for each column can qualify when pairs are sought.
_MOST_STARTS = 2_000


class NodeProjection:
    """Onto the columns of a sparse (n, m) matrix, which need not be independent."""

    def __init__(self, nodes: Sparse) -> None:
        nodes = sparse.csr_array(nodes)
        lengths = np.sqrt(nodes.multiply(nodes).sum(axis=0))
        used = np.flatnonzero(lengths)
        self._nodes = sparse.csr_array(nodes[:, used] @ sparse.diags_array(1 / lengths[used]))
        entries = sparse.tril(abs(self._nodes).T @ abs(self._nodes)).tocoo()
        self._pattern = Pattern.from_entries(len(used), entries.row, entries.col)
        values = (self._nodes.T @ self._nodes).tocsr()[self._pattern.rows, self._pattern.cols]
        values[self._pattern.diagonal] += _RIDGE
        self._factor = Solver(self._pattern).factor(values)

    def apply(self, columns: Floats) -> Floats:
        return self._nodes @ self._factor.solve(self._nodes.T @ columns)

    def residuals(self, columns: Floats) -> Floats:
        for _ in range(3):  # each pass shrinks what the ridge left behind
            columns = columns - self.apply(columns)
        return columns

    def leverages(self) -> Floats:
        nodes, inverse = self._nodes, self._pattern.matrix(self._factor.selected_inverse())
        row, widths = np.repeat(np.arange(nodes.shape[0]), np.diff(nodes.indptr)), np.diff(nodes.indptr)
        leverages = np.zeros(nodes.shape[0])
        for place in range(widths.max()):
            first = np.flatnonzero(widths[row] > place)
            second = nodes.indptr[row[first]] + place
            products = nodes.data[first] * nodes.data[second] * inverse[nodes.indices[first], nodes.indices[second]]
            leverages += np.bincount(row[first], products, len(leverages))
        return leverages


class Span:
    """Of dense (n, p) `columns`, together with the nodes `beside` them, or after the nodes `less` are taken out."""

    def __init__(self, columns: Floats, beside: NodeProjection | None = None, less: NodeProjection | None = None):
        self._beside = beside
        columns = _unit_length(columns)
        if nodes := beside or less:
            columns = nodes.residuals(columns)
        self._basis = _basis_of(columns)
        self.leverages = np.einsum("ij,ij->i", self._basis, self._basis) + (beside.leverages() if beside else 0)

    def isolated(self, most: int, share: float) -> list[int]:
        """At most `most` rows in which some combination has more than `share` of its sum of squares, or none.

        Such rows S make share·I − H[S, S] indefinite, so a Cholesky factorisation that always takes the smallest pivot
        breaks down on them. That finds every single row and pair. For more rows it is a greedy search.
        """
        if most < 1:
            return []
        starts = np.flatnonzero(self.leverages > share / most)  # an eigenvalue is at most the trace
        for start in starts[np.argsort(-self.leverages[starts], kind="stable")][:_MOST_STARTS]:
            if rows := self._grow(int(start), most, share):
                return rows
        return []

    def _grow(self, row: int, most: int, share: float) -> list[int]:
        rows, pivots = [row], share - self.leverages
        factor: list[Floats] = []
        while pivots[row] > 0:
            if len(rows) == min(most, len(pivots)):
                return []
            column = -self._projection_of(row) - sum(earlier * earlier[row] for earlier in factor)
            factor.append(column / np.sqrt(pivots[row]))
            pivots = pivots - factor[-1] ** 2
            pivots[rows] = np.inf
            row = int(pivots.argmin())
            rows.append(row)
        return rows

    def _projection_of(self, row: int) -> Floats:
        """H[:, row]."""
        column = self._basis @ self._basis[row]
        if self._beside:
            column += self._beside.apply(np.eye(1, len(column), row)[0])
        return column


def orthonormal(columns: Floats) -> Floats:
    """(n, rank) with the span of (n, p)."""
    return _basis_of(_unit_length(columns))


def _basis_of(columns: Floats) -> Floats:
    """For columns no longer than 1. What is dropped as rounding error is lost in the sums that a site sends as well."""
    rounding = np.finfo(float).eps * max(50, np.sqrt(len(columns)))
    _, lengths, directions = np.linalg.svd(np.linalg.qr(columns, mode="r"), full_matrices=False)
    # Formed row by row, because the rounding error in a QR factor gathers in the first rows and would isolate them.
    rough = columns @ (directions[lengths > rounding].T / lengths[lengths > rounding])
    squares, turns = np.linalg.eigh(rough.T @ rough)
    return rough @ (turns[:, squares > 0.25] / np.sqrt(squares[squares > 0.25]))


def _unit_length(columns: Floats) -> Floats:
    largest = np.abs(columns).max(axis=0)
    columns = columns[:, largest > 0] / largest[largest > 0]  # first, so that the squares cannot overflow
    return columns / np.linalg.norm(columns, axis=0)
