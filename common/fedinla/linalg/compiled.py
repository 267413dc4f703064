"""The fastest backend: the right-looking supernodal factorisation in `kernel.c`, if the installation could build it.

For each block of columns J with the rows R below it, from first to last,

    L[J, J] L[J, J]ᵀ = A[J, J],    L[R, J] = A[R, J] L[J, J]⁻ᵀ,    A[R, R] ← A[R, R] − L[R, J] L[R, J]ᵀ.

The selected inverse is that of `fedinla.linalg.takahashi`. The calls release Python's lock, so points can share cores.

Ng, E. G. and Peyton, B. W. (1993). Block sparse Cholesky algorithms on advanced uniprocessor computers. SIAM Journal on
Scientific Computing 14, 1034-1056.
"""

import ctypes
import hashlib
from collections.abc import Sequence
from ctypes import c_char_p, c_int, c_int64, c_void_p, py_object
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from fedinla.arrays import Bools, Floats
from fedinla.linalg.base import NotPositiveDefiniteError
from fedinla.linalg.blocks import make_blocks
from fedinla.linalg.elimination import inverse_permutation, permute
from fedinla.linalg.ordering import Ordering, best_elimination
from fedinla.linalg.pattern import Pattern
from fedinla.linalg.threads import BLOCK_THREADS_PAY_FROM, cores, in_threads, threads_by_block, threads_in_force

_Run = tuple[int, int, float]  # a range of blocks, and the operations of its first

_STRIP = 128
_BLOCK_COST = 50_000  # in operations, beyond its arithmetic
_ARRAYS = ("starts", "row_starts", "rows", "offsets", "owners")
_ROUTINES = ("dgemm", "dgemv", "dtrsv", "dpotrf")


class _Structure(ctypes.Structure):
    _fields_ = (*((name, c_void_p) for name in _ARRAYS), ("strip", c_int64), *((name, c_void_p) for name in _ROUTINES))


class CompiledAnalysis:
    def __init__(self, pattern: Pattern, orderings: Sequence[Ordering]) -> None:
        tree = best_elimination(pattern, orderings)
        self.order, self.flops = tree.order, tree.flops
        self.rank = inverse_permutation(self.order)
        permuted, source = permute(pattern, self.order)
        indptr = np.append(permuted.diagonal, permuted.nnz)
        blocks = make_blocks(permuted, tree.parent, tree.counts, indptr, permuted.rows)
        widths, below = np.array([(block.width, len(block.rows)) for block in blocks], dtype=np.int64).T
        starts, row_starts, offsets = (np.append(0, np.cumsum(n)) for n in (widths, below, widths * (widths + below)))
        rows, owners = np.concatenate([block.rows for block in blocks]), np.repeat(np.arange(len(blocks)), widths)
        self._arrays = [each.astype(np.int64) for each in (starts, row_starts, rows, offsets, owners)]
        self.structure = _Structure(*(each.ctypes.data for each in self._arrays), _STRIP, *_routines())
        self.positions = np.empty(pattern.nnz, dtype=np.int64)  # of the pattern's entries in a factor
        self.positions[source] = offsets[owners[permuted.cols]] + np.concatenate([block.positions for block in blocks])
        self.diagonal = self.positions[pattern.diagonal]
        self.count, self.most_rows, self.factor_bytes = len(blocks), int(below.max()), 8 * int(offsets[-1])
        flops = widths * np.square(widths + below, dtype=float)
        self._flops, self._parents, self._offsets = flops, [block.parent for block in blocks], offsets
        self.all_blocks = self._runs(np.ones(len(blocks), dtype=bool))
        self.part = cache(self._part)

    def factor(self, values: Floats) -> "CompiledCholesky":
        panels = np.zeros(self.factor_bytes // 8)
        panels[self.positions] = values
        threads, (work, places) = min(cores(), threads_in_force()), self.scratch()
        with threads_by_block() as prepare:
            prepare(0)
            for first, last, flops in self.all_blocks:
                if threads > 1 and flops >= BLOCK_THREADS_PAY_FROM:
                    for block in range(first, last):
                        self._factorise_together(block, panels, threads)
                else:
                    self._check(_kernel().factorise(self.structure, first, last, panels.ctypes, work, places))
        return CompiledCholesky(self, panels)

    def scratch(self) -> tuple[object, object]:
        """The kernel's `work` and `places`."""
        return np.empty(_STRIP * self.most_rows).ctypes, np.empty(self.most_rows, dtype=np.intc).ctypes

    def _factorise_together(self, block: int, panels: Floats, threads: int) -> None:
        """BLAS's own threads spin as they wait for each other, and take ten times as long on a busy machine."""
        kernel, arguments, parts = _kernel(), (self.structure, block, panels.ctypes), range(threads)
        self._check(kernel.factorise_head(*arguments))
        in_threads(lambda part: kernel.divide_tail(*arguments, part, threads), parts, threads=threads)
        in_threads(lambda part: kernel.update_later(*arguments, part, threads, *self.scratch()), parts, threads=threads)

    def _check(self, failed_at: int) -> None:
        if failed_at >= 0:
            raise NotPositiveDefiniteError(self.order[failed_at])

    def _runs(self, is_chosen: Bools) -> list[_Run]:
        kinds = is_chosen * (1 + (self._flops >= BLOCK_THREADS_PAY_FROM))
        bounds = [0, *(1 + np.flatnonzero(np.diff(kinds))).tolist(), self.count]
        return [(first, last, self._flops[first]) for first, last in pairwise(bounds) if is_chosen[first]]

    def _part(self, part: int, parts: int) -> tuple[list[_Run], Bools]:
        """The blocks to invert and the entries to keep. A part is a range of blocks, which needs their ancestors."""
        costs, above = self._flops + _BLOCK_COST, np.zeros(self.count + 1)  # the last serves as a root's parent
        for block, parent in reversed(list(enumerate(self._parents))):
            above[block] = above[parent] + costs[parent] * (parent >= 0)
        work = np.maximum.accumulate(np.cumsum(costs) + above[:-1])
        first, last = np.searchsorted(work, work[-1] * (np.array([part, part + 1]) / parts), side="right")
        is_needed = np.zeros(self.count + 1, dtype=bool)
        is_needed[first:last] = True
        for block, parent in enumerate(self._parents):
            is_needed[parent] |= is_needed[block]
        is_own = (self.positions >= self._offsets[first]) & (self.positions < self._offsets[last])
        return self._runs(is_needed[:-1]), is_own


class CompiledCholesky:
    def __init__(self, analysis: CompiledAnalysis, panels: Floats) -> None:
        self._analysis, self._panels = analysis, panels
        pivots = panels[analysis.diagonal]
        if not np.isfinite(pivots).all():  # after an overflow; OpenBLAS takes NaN for a positive pivot
            raise NotPositiveDefiniteError(analysis.order[np.isfinite(pivots[analysis.order]).argmin()])
        self.log_det = 2 * float(np.log(pivots).sum())

    def solve(self, rhs: Floats) -> Floats:
        permuted = np.ascontiguousarray(rhs.take(self._analysis.order, 0), dtype=float)
        return self._substitute(permuted, "solve_forward", "solve_back")

    def correlate(self, noise: Floats) -> Floats:
        return self._substitute(np.array(noise, dtype=float, order="C"), "solve_back")

    def selected_inverse(self) -> Floats:
        return self._invert(self._analysis.all_blocks)[self._analysis.positions]

    def inverse_part(self, part: int, parts: int) -> Floats:
        (runs, is_own), inverse = self._analysis.part(part, parts), np.zeros(len(self._analysis.positions))
        inverse[is_own] = self._invert(runs)[self._analysis.positions[is_own]]
        return inverse

    def _invert(self, runs: list[_Run]) -> Floats:
        analysis, inverse = self._analysis, np.empty_like(self._panels)
        arrays = self._panels.ctypes, inverse.ctypes, *analysis.scratch()
        with threads_by_block() as prepare:
            for first, last, flops in reversed(runs):
                prepare(flops)
                _kernel().invert(analysis.structure, first, last, *arrays)
        return inverse

    def _substitute(self, x: Floats, *steps: str) -> Floats:
        analysis, columns = self._analysis, x[0].size
        if len(x) != len(analysis.order):
            raise ValueError(f"Expected {len(analysis.order)} rows, not {len(x)}.")
        work = np.empty(columns * analysis.most_rows)
        arguments = analysis.structure, analysis.count, self._panels.ctypes, columns, x.ctypes, work.ctypes
        with threads_by_block() as prepare:
            prepare(columns * analysis.most_rows**2)
            for step in steps:
                getattr(_kernel(), step)(*arguments)
        return x.take(analysis.rank, 0)


@cache
def is_built() -> bool:
    try:
        _kernel(), _routines()
    except (OSError, ValueError):
        return False
    return True


@cache
def _kernel() -> ctypes.CDLL:
    """hatch_build.py names the library after its source, so one that was built from another version is never loaded."""
    source = Path(__file__).with_name("kernel.c")
    library = ctypes.CDLL(str(source.with_name(f"kernel-{hashlib.sha256(source.read_bytes()).hexdigest()[:12]}.so")))
    structure = ctypes.POINTER(_Structure)
    for function, result, arguments in (
        (library.factorise, c_int64, (c_int64, c_int64, c_void_p, c_void_p, c_void_p)),
        (library.factorise_head, c_int64, (c_int64, c_void_p)),
        (library.divide_tail, None, (c_int64, c_void_p, c_int, c_int)),
        (library.update_later, None, (c_int64, c_void_p, c_int, c_int, c_void_p, c_void_p)),
        (library.invert, None, (c_int64, c_int64, c_void_p, c_void_p, c_void_p, c_void_p)),
        (library.solve_forward, None, (c_int64, c_void_p, c_int, c_void_p, c_void_p)),
        (library.solve_back, None, (c_int64, c_void_p, c_int, c_void_p, c_void_p)),
    ):
        function.restype, function.argtypes = result, (structure, *arguments)
    return library


@cache
def _routines() -> list[int]:
    """The addresses that SciPy exports for Cython. Raises ValueError unless their integers are those of `kernel.c`."""
    name_of = ctypes.PYFUNCTYPE(c_char_p, py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(c_void_p, py_object, c_char_p)(("PyCapsule_GetPointer", ctypes.pythonapi))
    capsules = [(cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name] for name in _ROUTINES]
    if not all(b", int *" in name_of(capsule) for capsule in capsules):
        raise ValueError("SciPy's BLAS does not take 32-bit integers.")
    return [address_of(capsule, name_of(capsule)) for capsule in capsules]
