"""How many threads the numerical libraries get.

NumPy, SciPy and CHOLMOD each bring a BLAS with a pool of its own, and CHOLMOD an OpenMP pool too. An idle pool spins
for a while before it sleeps, and takes the cores from the pool that has work.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

# Below this, a factorisation is over before the previous pool has stopped spinning.
_THREADS_PAY_FROM = 1e10


@contextmanager
def blas_threads(flops: float) -> Iterator[None]:
    """Limit the process's BLAS threads to what pays for factorisations of `flops` operations. Never raises a limit.

    Enter it after making the Solver: a library that is loaded later is not limited.
    """
    libraries = _libraries().select(user_api="blas")
    if flops >= _THREADS_PAY_FROM:
        # The heavy work is in CHOLMOD's and SciPy's BLAS. The copy in NumPy's wheel would only spin beside them.
        paths = [library["filepath"] for library in libraries.info()]
        libraries = libraries.select(filepath=[path for path in paths if "numpy.libs" in path])
    with libraries.limit(limits=1):
        yield


@contextmanager
def serial_openmp() -> Iterator[None]:
    """Run OpenMP regions on the calling thread alone.

    CHOLMOD before version 4 asks for four threads to copy each supernode, whatever the cores and OMP_NUM_THREADS.
    Only forbidding parallel regions overrides that. It is left alone where the BLAS itself runs on OpenMP.
    """
    with ExitStack() as restore:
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
