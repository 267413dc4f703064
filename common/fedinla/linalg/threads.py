"""How many threads the BLAS libraries get."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def blas_threads(flops: float) -> Iterator[None]:
    """Limit the thread pools to what pays for factorisations of `flops` operations."""
    with threadpool_limits(1 if flops < 1e10 else None):
        yield
