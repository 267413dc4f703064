"""How many threads the numerical libraries get.

NumPy, SciPy and CHOLMOD each bring a BLAS with a pool of its own, and CHOLMOD an OpenMP pool too. An idle pool spins
for a while before it sleeps, and takes the cores from the pool that has work.
"""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import lru_cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

# Below this, a factorisation is over before the previous pool has stopped spinning.
_THREADS_PAY_FROM = 5e9
# Below this, handing one block's work to a pool costs more than it saves; on a busy machine, far more.
BLOCK_THREADS_PAY_FROM = 1e8

T = TypeVar("T")
_IS_SHARING = ContextVar("is_sharing", default=False)


def cores() -> int:
    """That this work may use: those of the process, or as many as its BLAS is told to."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    told = os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS", "")
    return min(own, int(told) or own) if told.isdecimal() else own


def threads_in_force() -> int:
    """How many BLAS may use just now."""
    libraries = [library for library in _libraries().lib_controllers if library.user_api == "blas"]
    return max((library.get_num_threads() or 1 for library in libraries), default=1)


def is_alone() -> bool:
    """False within the threads of `in_order`, whose work is not divided further."""
    return not _IS_SHARING.get()


def in_order(function: Callable[..., T], *columns: Iterable[Any], threads: int, ahead: int = 0) -> Iterator[T]:
    """As `map`, on up to so many threads, among which BLAS gets none of its own.

    Results that wait for an earlier one take memory, so the threads run only `ahead` items in front, or their number.
    """
    items = list(zip(*columns, strict=True))
    if min(threads, len(items)) < 2 or not is_alone():
        yield from (function(*item) for item in items)
        return
    from concurrent.futures import Future, ThreadPoolExecutor

    context, pool = copy_context(), ThreadPoolExecutor(threads)  # NumPy's error state is in the context
    context.run(_IS_SHARING.set, True)
    waiting = deque[Future[T]]()
    with _libraries().limit(limits=1, user_api="blas"):
        try:
            for item in items:
                waiting.append(pool.submit(context.copy().run, function, *item))
                if len(waiting) > (ahead or threads):
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def in_threads(function: Callable[..., T], *columns: Iterable[Any], threads: int) -> list[T]:
    return list(in_order(function, *columns, threads=threads, ahead=sys.maxsize))


@contextmanager
def blas_threads(flops: float) -> Iterator[None]:
    """Limit the process's BLAS threads to what pays for factorisations of `flops` operations. Never raises a limit."""
    libraries = _libraries().select(user_api="blas")
    if flops >= _THREADS_PAY_FROM:
        # The heavy work is in CHOLMOD's and SciPy's BLAS. The copy in NumPy's wheel would only spin beside them.
        paths = [library["filepath"] for library in libraries.info()]
        libraries = libraries.select(filepath=[path for path in paths if "numpy.libs" in path])
    with libraries.limit(limits=1):
        yield


@contextmanager
def threads_by_block() -> Iterator[Callable[[float], None]]:
    """Gives a function to call with each block's operations: only large blocks get the threads that are in force."""
    libraries = [library for library in _libraries().lib_controllers if library.user_api == "blas"]
    pools = [(library, threads) for library in libraries if (threads := library.get_num_threads() or 1) > 1]
    threaded = True

    def prepare(flops: float) -> None:
        nonlocal threaded
        if threaded != (flops >= BLOCK_THREADS_PAY_FROM):
            threaded = not threaded
            for library, threads in pools:
                library.set_num_threads(threads if threaded else 1)

    try:
        yield prepare
    finally:
        prepare(BLOCK_THREADS_PAY_FROM)


@contextmanager
def cholmod_threads(flops: float) -> Iterator[None]:
    """For one factorisation: BLAS threads only if it is large, and OpenMP regions on the calling thread alone.

    CHOLMOD before version 4 asks for four threads to copy each supernode, whatever the cores and OMP_NUM_THREADS.
    Only forbidding parallel regions overrides that. It is left alone where the BLAS itself runs on OpenMP.
    """
    with ExitStack() as restore:
        if flops < _THREADS_PAY_FROM:
            restore.enter_context(threads_by_block())(0)
        libraries = _libraries().lib_controllers
        if all(getattr(library, "threading_layer", "") not in ("openmp", "gnu", "intel") for library in libraries):
            for runtime in (library.dynlib for library in libraries if library.user_api == "openmp"):
                if hasattr(runtime, "omp_set_max_active_levels"):
                    restore.callback(runtime.omp_set_max_active_levels, runtime.omp_get_max_active_levels())
                    runtime.omp_set_max_active_levels(0)
        yield


def _libraries() -> ThreadpoolController:
    return _find_libraries("sksparse.cholmod" in sys.modules)


@lru_cache(maxsize=1)
def _find_libraries(cholmod_loaded: bool) -> ThreadpoolController:
    """The search takes milliseconds, so it is repeated only once CHOLMOD has brought its libraries."""
    return ThreadpoolController()
