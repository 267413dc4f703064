"""A factorised precision on the subspace Cx = 0: kriging imposes the constraints, then Woodbury takes the pins out."""

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from fedinla.arrays import Floats, Ints, Sparse
from fedinla.linalg.base import Cholesky, Divisible, NotPositiveDefiniteError
from fedinla.linalg.pattern import Pattern

# Numbers in one temporary of the low-rank correction: small enough to stay in cache.
_PIECE = 1 << 16
# Taking a pin out leaves a share of its node's precision. Below this, what is left is rounding error.
_SMALLEST_SHARE = 1e-14


class Subspace:
    """Constraints Cx = 0 and pins, checked and prepared once."""

    def __init__(self, size: int, constraints: Sparse | None, pins: Ints | None) -> None:
        rows = sparse.csr_array((0, size) if constraints is None else constraints, dtype=float)
        self.pins = np.unique(np.asarray([] if pins is None else pins, dtype=np.intp))
        self.count: int = rows.shape[0]
        if rows.shape[1] != size or ((self.pins < 0) | (self.pins >= size)).any():
            raise ValueError(f"The constraints and pins must refer to {size} nodes.")
        gram = (rows @ rows.T).toarray()
        root, failed_at = lapack.dpotrf(gram, lower=1)
        if failed_at or not (root.diagonal() ** 2 > 1e-12 * gram.diagonal()).all():
            raise ValueError("The constraints must be linearly independent.")
        self.gram_log_det = 2 * float(np.log(root.diagonal()).sum())
        self.rows: Sparse = rows.toarray() if self.count * size <= _PIECE else rows
        self._entries = rows.tocoo()
        self._entries.sum_duplicates()

    def directions(self) -> Floats:
        """[Cᵀ E], of shape (size, c + pins), where E holds the pins' unit vectors."""
        columns = np.zeros((self.rows.shape[1], self.count + len(self.pins)), order="F")
        columns[self._entries.col, self._entries.row] = self._entries.data
        columns[self.pins, np.arange(self.count, columns.shape[1])] = 1
        return columns

    def heaviest_node(self, constraint: int) -> int:
        return int(self._entries.col[np.argmax(np.abs(self._entries.data) * (self._entries.row == constraint))])


class Factor:
    """H on {x: Cx = 0}. With an orthonormal basis B of that subspace, Σ = B (BᵀHB)⁻¹ Bᵀ and `log_det` = log|BᵀHB|.

    What is factorised is G = H + EKEᵀ, with the pins' unit vectors in E and their weights in K. Then

        Σ = G⁻¹ − UUᵀ + WWᵀ,    U = G⁻¹Cᵀ (CG⁻¹Cᵀ)^(−½),    W = F (I − K^½ EᵀF)^(−½),    F = (G⁻¹ − UUᵀ) E K^½.
    """

    def __init__(self, pattern: Pattern, subspace: Subspace, cholesky: Cholesky, pin_weights: Floats) -> None:
        self._pattern = pattern
        self._subspace = subspace
        self._cholesky = cholesky
        self.log_det: float = cholesky.log_det
        self._low_rank: Floats = np.empty((pattern.size, 0))  # [U W]
        if subspace.count or len(subspace.pins):
            self._low_rank = cholesky.solve(subspace.directions())
            self._signs = np.ones(self._low_rank.shape[1])
            self._signs[: subspace.count] = -1
            if subspace.count:
                self._constrain()
            if len(subspace.pins):
                self._unpin(pin_weights)

    def solve(self, rhs: Floats) -> Floats:
        """Σ rhs, for (size,) or (size, m)."""
        if len(rhs) != self._pattern.size:
            raise ValueError(f"Expected {self._pattern.size} rows, not {len(rhs)}.")
        if not rhs.size:
            return np.zeros(rhs.shape)
        solution = self._cholesky.solve(rhs)
        if self._low_rank.size:
            solution += self._low_rank @ ((rhs.T @ self._low_rank) * self._signs).T
        return solution

    def selected_inverse(self, part: int = 0, parts: int = 1) -> Floats:
        """Σ on the pattern's entries, (nnz,), or one of `parts` terms whose sum is that, to the bit."""
        if parts > 1 and isinstance(self._cholesky, Divisible):
            inverse = self._cholesky.inverse_part(part, parts)
        else:
            inverse = np.zeros(self._pattern.nnz) if part else self._cholesky.selected_inverse()
        if self._low_rank.size:
            _add_outer_products(inverse, self._pattern, self._low_rank, self._signs, part, parts)
        return inverse

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """(count, size) independent draws of N(0, Σ)."""
        size, subspace = self._pattern.size, self._subspace
        noise = rng.standard_normal((count, size + len(subspace.pins))).T
        if not noise.size:
            return np.zeros((count, size))
        draws = self._cholesky.correlate(noise[:size])
        if subspace.count:
            misses = blas.dtrsm(1.0, self._kriging_root, subspace.rows @ draws, lower=1)
            draws -= self._low_rank[:, : subspace.count] @ misses
        if len(subspace.pins):
            draws += self._low_rank[:, subspace.count :] @ noise[size:]
        return draws.T

    def _constrain(self) -> None:
        subspace = self._subspace
        solved = self._low_rank[:, : subspace.count]
        self._kriging_root, failed_at = lapack.dpotrf(subspace.rows @ solved, lower=1)
        if failed_at:
            raise NotPositiveDefiniteError(subspace.heaviest_node(failed_at - 1))
        solved[:] = blas.dtrsm(1.0, self._kriging_root, solved, side=1, lower=1, trans_a=1, overwrite_b=1)
        self.log_det += 2 * float(np.log(self._kriging_root.diagonal()).sum()) - subspace.gram_log_det

    def _unpin(self, weights: Floats) -> None:
        count, pins, scale = self._subspace.count, self._subspace.pins, np.sqrt(weights)
        kriging, solved = self._low_rank[:, :count], self._low_rank[:, count:]
        solved -= kriging @ kriging[pins].T
        solved *= scale
        root, failed_at = lapack.dpotrf(np.eye(len(pins)) - scale[:, None] * solved[pins], lower=1)
        shares = root.diagonal() ** 2
        if failed_at or not shares.min() > _SMALLEST_SHARE:
            raise NotPositiveDefiniteError(pins[failed_at - 1 if failed_at else shares.argmin()])
        solved[:] = blas.dtrsm(1.0, root, solved, side=1, lower=1, trans_a=1, overwrite_b=1)
        self.log_det += float(np.log(shares).sum())


def _add_outer_products(
    values: Floats, pattern: Pattern, columns: Floats, signs: Floats, part: int, parts: int
) -> None:
    """Add columns · diag(signs) · columnsᵀ on the pattern's entries, piece by piece, for one part of the pieces."""
    left = np.ascontiguousarray(columns)
    right = left * signs
    step = max(1, _PIECE // len(signs))
    for start in range(part * step, pattern.nnz, parts * step):
        piece = slice(start, start + step)
        values[piece] += np.einsum("ij,ij->i", left.take(pattern.rows[piece], 0), right.take(pattern.cols[piece], 0))
