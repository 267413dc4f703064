"""Tasks that are pinned to a worker, so that what it holds need not move.

Dask does not rerun a pinned task elsewhere, so the caller watches for the loss of the worker and recovers.
"""

import asyncio
import os
import warnings
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import wait
from typing import Any

from distributed import Client, Future

POLL_SECONDS = 0.25

# Dask's advice is to scatter large arguments, but scattered data are lost with their worker.
_ADVICE = "Sending large graph"


def pinned(client: Client, worker: str, label: str, function: Callable[..., Any], *held: Any) -> "Future[Any]":
    """Other arguments than futures belong in a `partial`, where Dask does not search them."""
    warnings.filterwarnings("ignore", _ADVICE, module="distributed")
    return client.submit(function, *held, key=f"fedinla-{label}-{os.urandom(16).hex()}", workers=[worker])


def fetched(client: Client, futures: Sequence["Future[Any]"], awaited: Collection[str]) -> list[Any]:
    """Empty as soon as one of the `awaited` workers is gone. A plain `gather` would then wait for ever."""

    async def gather() -> list[Any]:
        # Told to raise, an abandoned `gather` logs a traceback for each of its futures.
        return await client.gather(list(futures), errors="skip", asynchronous=True)

    loop: Any = client.loop  # Tornado's, around one of asyncio
    fetching = asyncio.run_coroutine_threadsafe(gather(), loop.asyncio_loop)
    try:
        while not wait([fetching], POLL_SECONDS).done:
            if not set(awaited) <= set(client.nthreads()):
                return []
        results = fetching.result()
        return results if len(results) == len(futures) else [future.result() for future in futures]
    finally:
        fetching.cancel()
