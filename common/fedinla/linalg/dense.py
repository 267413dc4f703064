"""The dense backend: the reference for the sparse ones, and the fastest for small or nearly full matrices."""

import math

import numpy as np
from scipy.linalg import lapack

from fedinla.arrays import Floats
from fedinla.linalg.base import NotPositiveDefiniteError
from fedinla.linalg.pattern import Pattern


class DenseAnalysis:
    """LAPACK is called directly, since SciPy's checks cost ten times the work on a 6 × 6 matrix."""

    def __init__(self, pattern: Pattern) -> None:
        self.size = pattern.size
        self.positions = pattern.cols * pattern.size + pattern.rows
        self.flops = dense_flops(pattern.size)
        self.factor_bytes = 8 * pattern.size**2

    def factor(self, values: Floats) -> "DenseCholesky":
        matrix = np.zeros(self.size**2)
        matrix[self.positions] = values
        root, failed_at = lapack.dpotrf(matrix.reshape(self.size, self.size).T, lower=1, clean=0, overwrite_a=1)
        if failed_at:
            raise NotPositiveDefiniteError(failed_at - 1)
        return DenseCholesky(self, root)


class DenseCholesky:
    def __init__(self, analysis: DenseAnalysis, root: Floats) -> None:
        self._analysis = analysis
        self._root = root
        self.log_det = 2 * float(np.log(root.diagonal()).sum())
        if not math.isfinite(self.log_det):  # after an overflow; OpenBLAS takes NaN for a positive pivot
            raise NotPositiveDefiniteError(int(np.isfinite(root.diagonal()).argmin()))

    def solve(self, rhs: Floats) -> Floats:
        return lapack.dpotrs(self._root, rhs, lower=1)[0]

    def correlate(self, noise: Floats) -> Floats:
        return lapack.dtrtrs(self._root, noise, lower=1, trans=1)[0]

    def selected_inverse(self) -> Floats:
        if not self._analysis.size:  # LAPACK refuses an empty matrix
            return np.zeros(0)
        return lapack.dpotri(self._root, lower=1)[0].ravel(order="F")[self._analysis.positions]


def dense_flops(size: int) -> float:
    """The sum of the squared column lengths of a full triangle."""
    return size * (size + 1) * (2 * size + 1) / 6
