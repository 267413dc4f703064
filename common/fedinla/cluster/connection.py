"""Connecting to a scheduler, or starting one. Dask is imported only then."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from fedinla.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

LOCAL = "local"
# Even without a dashboard the scheduler serves HTTP, by default on port 8787.
NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


@contextmanager
def connected(scheduler: str, sites: int = 0, timeout_seconds: float = 10.0) -> Iterator["Client"]:
    """To a scheduler's address or, for "local", to new workers on loopback: at most one for each of `sites`."""
    try:
        import distributed
        from dask.system import CPU_COUNT
        from distributed.comm.addressing import get_address_host_port
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'fedinla[dask]'") from None
    with ExitStack() as stack:
        if scheduler == LOCAL and sites:
            workers = min(sites, CPU_COUNT)
            threads = {name: str(CPU_COUNT // workers) for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")}
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs=dict(NO_DASHBOARD),
                memory_limit=None,  # sites differ in size, so an equal share would stop the largest
                silence_logs=logging.CRITICAL,
                env={name: os.environ.get(name, count) for name, count in threads.items()},
            )
            scheduler = stack.enter_context(cluster).scheduler_address
        try:
            get_address_host_port(scheduler)  # a client with a malformed address is slow to give up, and loud
            client = distributed.Client(scheduler, timeout=timeout_seconds, set_as_default=False)
        except (OSError, ValueError):
            remedy = "Give an address such as tcp://host:8786" + f", or '{LOCAL}'" * bool(sites)
            raise InputError(f"No Dask scheduler answers at '{scheduler}'. {remedy}.") from None
        stack.callback(client.close)
        yield client
