"""The sparsity pattern of a symmetric matrix. A matrix is then one vector of values on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fedinla.arrays import Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Pattern:
    """The lower triangle with its whole diagonal, sorted by (column, row). Build one with `from_entries` or `full`."""

    size: int
    rows: Ints
    cols: Ints

    def __post_init__(self) -> None:
        self.rows.setflags(write=False)
        self.cols.setflags(write=False)

    @classmethod
    def from_entries(cls, size: int, rows: ArrayLike, cols: ArrayLike) -> "Pattern":
        """The diagonal and the given entries, which may lie in either triangle and may repeat."""
        keys = np.concatenate([_entry_keys(size, rows, cols).ravel(), np.arange(size) * (size + 1)])
        keys.sort()  # np.unique hashes first, which is many times slower here
        unique_cols, unique_rows = np.divmod(keys[np.diff(keys, prepend=-1) > 0], max(size, 1))
        return cls(int(size), unique_rows, unique_cols)

    @classmethod
    def full(cls, size: int) -> "Pattern":
        cols, rows = np.triu_indices(size)
        return cls(int(size), rows, cols)

    @property
    def nnz(self) -> int:
        return len(self.rows)

    @cached_property
    def diagonal(self) -> Ints:
        """(size,) positions of the diagonal entries, each of which starts its column."""
        positions = np.flatnonzero(self.rows == self.cols)
        positions.setflags(write=False)
        return positions

    def locate(self, rows: ArrayLike, cols: ArrayLike) -> Ints:
        """Positions of entries from either triangle, in the shape to which `rows` and `cols` broadcast."""
        positions = self.find(rows, cols)
        if absent := np.count_nonzero(positions < 0):
            raise ValueError(f"{absent} of the entries are not in the pattern.")
        return positions

    def find(self, rows: ArrayLike, cols: ArrayLike) -> Ints:
        """As `locate`, with −1 for an entry that is not in the pattern."""
        keys = _entry_keys(self.size, rows, cols)
        # The last diagonal entry has the largest key there can be, so every position is in range.
        positions = np.searchsorted(self._keys, keys)
        return np.where(self._keys[positions] == keys, positions, -1)

    def matrix(self, values: Floats) -> Sparse:
        """The whole symmetric matrix, as a CSR array of its own."""
        positions = self._symmetric_positions
        return sparse.csr_array(
            (values[positions.data], positions.indices.copy(), positions.indptr.copy()), shape=positions.shape
        )

    def multiply(self, values: Floats, x: Floats) -> Floats:
        """A x, for (size,) or (size, m)."""
        if self.size <= 64:  # building a sparse array would cost more than the product
            dense = np.zeros((self.size, self.size))
            dense[self.rows, self.cols] = dense[self.cols, self.rows] = values
            return dense @ x
        lower = self.lower(values)
        return lower @ x + lower.T @ x - (values[self.diagonal] * x.T).T

    def trace(self, a: Floats, b: Floats) -> float:
        """tr(AB) for two vectors of values."""
        return float(2 * (a @ b) - a[self.diagonal] @ b[self.diagonal])

    def lower(self, values: Floats | Ints) -> Sparse:
        """The lower triangle, as a CSC array that shares `values` and must not be changed."""
        return sparse.csc_array((values, *self._compressed), shape=(self.size, self.size))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self.size == other.size and np.array_equal(self._keys, other._keys)

    def __hash__(self) -> int:
        return hash((self.size, self.nnz))

    @cached_property
    def _keys(self) -> Ints:
        return self.cols.astype(np.int64) * self.size + self.rows

    @cached_property
    def _compressed(self) -> tuple[Ints, Ints]:
        return self.rows.astype(np.int32), np.append(self.diagonal, self.nnz).astype(np.int32)

    @cached_property
    def _symmetric_positions(self) -> Sparse:
        # Counted from one, because sparse arithmetic drops zeros.
        lower = self.lower(np.arange(1, self.nnz + 1))
        positions = lower.tocsr().maximum(lower.T)
        positions.data -= 1
        return positions


def _entry_keys(size: int, rows: ArrayLike, cols: ArrayLike) -> Ints:
    """column · size + row of each entry's image in the lower triangle."""
    first, second = np.asarray(rows, dtype=np.int64), np.asarray(cols, dtype=np.int64)
    low, high = np.minimum(first, second), np.maximum(first, second)
    if low.size and (low.min() < 0 or high.max() >= size):
        raise ValueError(f"An entry lies outside a matrix of size {size}.")
    return low * size + high
