"""Where the points' factorisations and inverses are done: in this process, or on a cluster (`fedinla.cluster`).

A factor is a pure function of θ and the curvature. One that is lost, or finds no room, is made again when it is next
needed, so its place changes the time of a fit and nothing else.
"""

import sys
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from operator import add
from typing import Any, TypeVar

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.budget import machine_memory
from fedinla.linalg import Factor, cores, in_threads, is_alone
from fedinla.model.field import Field

T = TypeVar("T")

_THREADS_PAY_FROM = 5e6  # operations of a factorisation
_MOST_PARTS = 4  # each repeats the top of the elimination tree
_KEPT_SHARE = 1 / 8  # of the machine's memory
_ALWAYS_KEPT = 2  # a preconditioner and the factor that follows it


class PointFactor(ABC):
    """The factor of Q(θ) + H at one point, wherever it is kept. It has the methods of a `Factor`."""

    log_det: float

    def __init__(self, workers: "Workers", theta: Floats, curvature: Floats) -> None:
        self.workers, self.theta, self.curvature = workers, theta, curvature
        self._covariance: Floats | None = None

    @abstractmethod
    def apply(self, function: Callable[..., T], *arguments: Any, shared: bool = False) -> T:
        """function(field, factor, *arguments), beside the factor. It must be a module's own, and change nothing.

        A `shared` factor serves many points at once, and is worth a copy on every worker.
        """

    def solve(self, rhs: Floats) -> Floats:
        return self.apply(_solve, rhs)

    def selected_inverse(self) -> Floats:
        """Σ on the field's pattern. It gives the `covariance` too."""
        inverse = self._in_parts(_selected_inverse)
        self._covariance = inverse[self.workers.field.on_layout]
        return inverse

    def covariance(self) -> Floats:
        """Σ on the layout, (e,). It is computed once, and must not be changed."""
        if self._covariance is None:
            self._covariance = self._in_parts(_covariance)
        return self._covariance

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        draws, rng.bit_generator.state = self.apply(_sample, rng, count)
        return draws

    def _in_parts(self, function: Callable[..., Floats]) -> Floats:
        parts = self.workers.parts()
        return reduce(add, self.workers.each(lambda part: self.apply(function, part, parts), range(parts)))


class Workers:
    """Those of this process: a thread for each core, and as many factors as fit into `memory` bytes."""

    def __init__(self, field: Field, memory: float | None = None) -> None:
        self.field = field
        memory = _KEPT_SHARE * machine_memory() if memory is None else memory
        self._room = int(min(memory, sys.maxsize) // max(1, field.solver.factor_bytes))
        self._kept, self._lock = weakref.WeakSet[Factor](), threading.Lock()

    def each(self, function: Callable[..., T], *columns: Iterable[Any]) -> list[T]:
        """As `map`, with the points side by side."""
        return in_threads(function, *columns, threads=self.threads())

    def threads(self) -> int:
        """How many tasks can run at once. Each needs room for a factor and its inverse, beside those that are kept."""
        solver = self.field.solver
        if not solver.is_parallel or solver.flops < _THREADS_PAY_FROM:
            return 1
        return max(1, min(cores(), self._room))

    def parts(self) -> int:
        """Into which a point's selected inverse is divided: several, if no other point keeps the workers busy."""
        return min(self.threads(), _MOST_PARTS) if is_alone() and self.field.solver.is_parallel else 1

    def factor(self, theta: Floats, curvature: Floats) -> PointFactor:
        """Raises NotPositiveDefiniteError. The arguments are kept, and must not be changed."""
        return _InProcess(self, theta, curvature)

    def admits(self, factor: Factor) -> bool:
        with self._lock:
            if has_room := len(self._kept) < max(self._room, _ALWAYS_KEPT):
                self._kept.add(factor)
        return has_room


class _InProcess(PointFactor):
    def __init__(self, workers: Workers, theta: Floats, curvature: Floats) -> None:
        super().__init__(workers, theta, curvature)
        self._kept: Factor | None = None
        # It is nearly always used at once, so it lasts for one use even if there is no room.
        self._fresh: Factor | None = self._factor()
        self.log_det = self._fresh.log_det

    def apply(self, function: Callable[..., T], *arguments: Any, shared: bool = False) -> T:
        factor, self._fresh = self._fresh or self._factor(), None
        return function(self.workers.field, factor, *arguments)

    def _factor(self) -> Factor:
        factor = self._kept or self.workers.field.factor(self.theta, self.curvature)
        if not self._kept and self.workers.admits(factor):
            self._kept = factor
        return factor


_MAKE: ContextVar[Callable[[Field], Workers]] = ContextVar("workers", default=Workers)


def workers_for(field: Field) -> Workers:
    return _MAKE.get()(field)


@contextmanager
def using_workers(make: Callable[[Field], Workers]) -> Iterator[None]:
    """For the fits of this thread. No method needs to know, since no result depends on it."""
    token = _MAKE.set(make)
    try:
        yield
    finally:
        _MAKE.reset(token)


def _solve(_: Field, factor: Factor, rhs: Floats) -> Floats:
    return factor.solve(rhs)


def _selected_inverse(_: Field, factor: Factor, part: int, parts: int) -> Floats:
    return factor.selected_inverse(part, parts)


def _covariance(field: Field, factor: Factor, part: int, parts: int) -> Floats:
    return factor.selected_inverse(part, parts)[field.on_layout]


def _sample(_: Field, factor: Factor, rng: np.random.Generator, count: int) -> tuple[Floats, Any]:
    return factor.sample(rng, count), rng.bit_generator.state
