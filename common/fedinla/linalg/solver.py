"""The façade: choose a backend, analyse a pattern once, and factorise many matrices on it."""

import os
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from fedinla.arrays import Floats, Ints, Sparse
from fedinla.errors import InputError, suggest
from fedinla.linalg.base import Analysis, NotPositiveDefiniteError
from fedinla.linalg.dense import DenseAnalysis, dense_flops
from fedinla.linalg.factor import Factor, Subspace
from fedinla.linalg.memory import expect_large_temporaries
from fedinla.linalg.pattern import Pattern

if TYPE_CHECKING:
    from fedinla.linalg.ordering import Ordering

BACKENDS = ("compiled", "cholmod", "scipy", "dense")
_OVERRIDE = "FEDINLA_SOLVER"
# Dense wins up to this size, from this share of filled entries, and with up to this many times the operations.
_ALWAYS_DENSE = 160
_NEARLY_FULL = 0.5
_DENSE_ADVANTAGE = 3


class Solver:
    """Factorises symmetric matrices H with one pattern, on the subspace Cx = 0.

    constraints:  sparse (c, size), of full row rank.
    pins:         nodes such that H is positive definite once their diagonal entries are raised. H itself need only be
                  so on the subspace. Results do not depend on the pins.
    backend:      one of BACKENDS. By default dense where that is faster, else `default_backend()`.

    name:         the backend in use.
    flops:        of one factorisation: the sum of the squared column lengths of the triangle.
    factor_bytes: held by each living Factor.
    is_parallel:  its work releases Python's lock, and the parts of a selected inverse share that work evenly.
    """

    def __init__(
        self,
        pattern: Pattern,
        constraints: Sparse | None = None,
        pins: Ints | None = None,
        backend: str | None = None,
    ) -> None:
        self.pattern = pattern
        self._subspace = Subspace(pattern.size, constraints, pins)
        self._pin_positions = pattern.diagonal[self._subspace.pins]
        self.name, self._analysis = _analyse(pattern, backend)
        self.is_parallel = self.name == "compiled"
        self.flops: float = self._analysis.flops
        low_rank = self._subspace.count + len(self._subspace.pins)
        self.factor_bytes: int = self._analysis.factor_bytes + 8 * pattern.size * low_rank

    def factor(self, values: Floats) -> Factor:
        """From H on the pattern, (nnz,). Raises NotPositiveDefiniteError, also for a value that is not finite."""
        values = np.ascontiguousarray(values, dtype=float)
        if values.shape != (self.pattern.nnz,):
            raise ValueError(f"Expected {self.pattern.nnz} values, not an array of shape {values.shape}.")
        finite = np.isfinite(values)
        if not finite.all():
            raise NotPositiveDefiniteError(self.pattern.cols[finite.argmin()])
        weights = values[self._pin_positions]
        if len(weights):
            weights = np.abs(weights)
            if not weights.all():  # a node that only a constraint holds has no scale of its own
                weights[weights == 0] = np.abs(values[self.pattern.diagonal]).mean() or 1.0
            values = values.copy()
            values[self._pin_positions] += weights
        return Factor(self.pattern, self._subspace, self._analysis.factor(values), weights)


def default_backend() -> str:
    """FEDINLA_SOLVER if it is set; else "compiled" if it was built, "cholmod" if scikit-sparse 0.4 imports, "scipy"."""
    if override := os.environ.get(_OVERRIDE):
        return _checked(override, _OVERRIDE)
    return "compiled" if _has_kernel() else "cholmod" if _has_cholmod() else "scipy"


def _analyse(pattern: Pattern, backend: str | None) -> tuple[str, Analysis]:
    forced = backend is not None or bool(os.environ.get(_OVERRIDE))
    small_or_full = pattern.size <= _ALWAYS_DENSE or pattern.nnz >= _NEARLY_FULL * pattern.size**2 / 2
    if small_or_full and not forced:  # decided before any sparse library is imported
        return "dense", DenseAnalysis(pattern)
    name = default_backend() if backend is None else _checked(backend, "The solver backend")
    if name == "dense" or not pattern.size:
        return name, DenseAnalysis(pattern)
    analysis = _analyse_sparse(pattern, name)
    if not forced and dense_flops(pattern.size) <= _DENSE_ADVANTAGE * analysis.flops:
        return "dense", DenseAnalysis(pattern)
    return name, analysis


def _analyse_sparse(pattern: Pattern, name: str) -> Analysis:
    expect_large_temporaries()
    if name == "compiled":
        from fedinla.linalg.compiled import CompiledAnalysis

        return CompiledAnalysis(pattern, _orderings())
    if name == "cholmod":
        from fedinla.linalg.cholmod import CholmodAnalysis

        return CholmodAnalysis(pattern)
    from fedinla.linalg.multifrontal import MultifrontalAnalysis

    return MultifrontalAnalysis(pattern)


def _orderings() -> "Sequence[Ordering]":
    if _has_cholmod():
        from fedinla.linalg import cholmod

        return cholmod.ORDERINGS
    from fedinla.linalg import ordering

    return ordering.ORDERINGS


def _checked(name: str, source: str) -> str:
    if name not in BACKENDS:
        raise InputError(f"{source} is '{name}', but must be one of {', '.join(BACKENDS)}.{suggest(name, BACKENDS)}")
    if name == "cholmod" and not _has_cholmod():
        raise InputError(
            f"{source} is 'cholmod', but scikit-sparse 0.4 does not import. Install fedinla[cholmod], or use 'scipy'."
        )
    if name == "compiled" and not _has_kernel():
        raise InputError(f"{source} is 'compiled', but that was not built. Install fedinla again with a C compiler.")
    return name


def _has_kernel() -> bool:
    from fedinla.linalg.compiled import is_built

    return is_built()


@cache
def _has_cholmod() -> bool:
    try:
        import sksparse.cholmod
    except (ImportError, ValueError):  # ValueError: built against another NumPy
        return False
    return sksparse.__version__.startswith("0.4.")
