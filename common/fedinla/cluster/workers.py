"""The `Workers` of a Dask cluster. A thread of this process follows each point, and waits while a worker computes.

Whatever goes wrong on the cluster costs only time: a lost worker's factors are made again on another, and without
workers, or after an error, in this process.
"""

import threading
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from copy import deepcopy
from functools import partial
from typing import Any, TypeVar

from distributed import Client, Future

from fedinla.arrays import Floats
from fedinla.cluster.held import HeldFactor, HeldField
from fedinla.cluster.tasks import fetched, pinned
from fedinla.errors import FedinlaError
from fedinla.inla.workers import PointFactor, Workers, using_workers
from fedinla.linalg import Factor, in_threads
from fedinla.model.field import Field

T = TypeVar("T")

_WORTH_SENDING = 1e8  # operations of a factorisation; a smaller one takes less time than a task's journey
_MOST_LOSSES = 3  # of workers under one task


def on_cluster(
    client: Client, notify: Callable[[str], None], from_flops: float = _WORTH_SENDING
) -> AbstractContextManager[None]:
    """Sends this thread's larger factorisations to the workers. `notify` is told when they return to this process."""
    return using_workers(
        lambda field: DaskWorkers(field, client, notify) if field.solver.flops >= from_flops else Workers(field)
    )


class DaskWorkers(Workers):
    def __init__(self, field: Field, client: Client, notify: Callable[[str], None]) -> None:
        super().__init__(field)
        self._client, self._notify, self._has_failed = client, notify, False
        self._recipe = partial(HeldField, field.model.study.to_json(), field.model.plan.to_json(), field.occupied)
        self._fields: dict[str, Future[Any]] = {}
        self._running, self._choosing = Counter[str](), threading.RLock()
        self._factors = weakref.WeakSet[_OnCluster]()

    def each(self, function: Callable[..., T], *columns: Iterable[Any]) -> list[T]:
        # Twice as many, so that a worker's next task is on its way while it works.
        return in_threads(function, *columns, threads=2 * self.threads())

    def threads(self) -> int:
        return sum(self._threads().values()) or super().threads()

    def factor(self, theta: Floats, curvature: Floats) -> PointFactor:
        factor = _OnCluster(self, theta, curvature)
        with self._choosing:
            self._factors.add(factor)
        # Workers that would be idle make copies meanwhile, and can then share the selected inverse.
        factor.log_det = self.each(lambda _: factor.apply(_log_det, shared=True), range(self.parts()))[0]
        return factor

    def run(self, factor: "_OnCluster", task: Callable[[HeldFactor], Any], shared: bool) -> list[Any]:
        """The task's result in a list, which is empty if the cluster cannot give it."""
        for _ in range(_MOST_LOSSES):
            if not (threads := self._threads()):
                return []
            try:
                with self._chosen(threads, () if shared else factor.copies) as worker:
                    future = pinned(self._client, worker, "point", task, self._copy(factor, worker))
                    if results := fetched(self._client, [future], [worker]):
                        return results
            except Exception as error:
                self._fail(f"{type(error).__name__}: {error}")
        self._fail("worker after worker died under one of them, most likely for lack of memory")
        return []

    @contextmanager
    def _chosen(self, threads: dict[str, int], holders: Collection[str]) -> Iterator[str]:
        """The least busy of the living `holders`, or else of all workers; among equals, that with fewest factors."""
        with self._choosing:
            held = Counter(worker for factor in self._factors for worker in factor.copies)
            candidates = sorted(threads.keys() & holders or threads)
            worker = min(candidates, key=lambda each: (self._running[each] / threads[each], held[each]))
            self._running[worker] += 1
        try:
            yield worker
        finally:
            with self._choosing:
                self._running[worker] -= 1

    def _copy(self, factor: "_OnCluster", worker: str) -> "Future[Any]":
        with self._choosing:
            if worker not in self._fields:
                self._fields[worker] = pinned(self._client, worker, "field", self._recipe)
            if worker not in factor.copies:
                make = partial(HeldFactor, theta=factor.theta, curvature=factor.curvature)
                factor.copies[worker] = pinned(self._client, worker, "factor", make, self._fields[worker])
            return factor.copies[worker]

    def _threads(self) -> dict[str, int]:
        """Of each worker that is there now."""
        try:
            return {} if self._has_failed else self._client.nthreads()
        except Exception:
            self._fail("the connection to the scheduler was lost")
            return {}

    def _fail(self, cause: str) -> None:
        with self._choosing:
            if not self._has_failed:
                self._notify(f"The factorisations go on without the Dask cluster: {cause}")
            self._has_failed = True


class _OnCluster(PointFactor):
    """A worker lets go of its copy when this object is dropped."""

    def __init__(self, workers: DaskWorkers, theta: Floats, curvature: Floats) -> None:
        super().__init__(workers, theta, curvature)
        self._run = workers.run
        self.copies: dict[str, Future[Any]] = {}
        self._here: PointFactor | None = None

    def apply(self, function: Callable[..., T], *arguments: Any, shared: bool = False) -> T:
        task = partial(HeldFactor.apply, function=function, arguments=arguments)
        for result in () if self._here else self._run(self, task, shared):
            if isinstance(result, FedinlaError):
                raise result
            return deepcopy(result)  # an array off the wire may be unaligned, and NumPy then rounds differently
        self._here = self._here or Workers.factor(self.workers, self.theta, self.curvature)
        return self._here.apply(function, *arguments)


def _log_det(_: Field, factor: Factor) -> float:
    return factor.log_det
