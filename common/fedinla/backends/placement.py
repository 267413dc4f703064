"""Keeps each site on one Dask worker, and moves it when that worker is gone.

Left to itself, Dask hands waiting tasks to idle workers, which would read the same files again and again.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

from distributed import Client, Future, KilledWorker

from fedinla.backends.worker import WorkerSite, opened
from fedinla.cluster.tasks import POLL_SECONDS, fetched, pinned
from fedinla.errors import FedinlaError

Task = Callable[[WorkerSite], Any]

_MOST_DEATHS = 3  # under one site in one round
_DYING = "Worker after worker died while it held the same partition, most likely for lack of memory. Give them more."
_NOT_INSTALLED = "Install this release of fedinla for the Dask scheduler and every worker."


class Placement:
    """A worker holds a site as the result of a task, so it lets go of the rows when this object is dropped."""

    def __init__(self, client: Client, sites: Mapping[str, WorkerSite], wait_seconds: float) -> None:
        self._client, self._sites, self._wait_seconds = client, sites, wait_seconds
        self._homes: dict[str, str] = {}
        self._held: dict[str, Future[Any]] = {}

    def run(self, task: Task, at_once: int) -> Iterator[Any]:
        """The task's result for each site, in order. All work together; results are fetched `at_once` at a time."""
        names, deaths = list(self._sites), Counter[str]()
        try:
            self._assign([name for name in names if name not in self._homes])
            futures = {name: self._submit(task, name, self._held[name]) for name in names}
            while names:
                awaited = {self._homes[name] for name in names}
                results = fetched(self._client, [futures[name] for name in names[:at_once]], awaited)
                if results:
                    names = names[at_once:]
                    yield from results
                    continue
                homeless = self._homeless(names)
                deaths.update(homeless)
                if max(deaths.values(), default=0) >= _MOST_DEATHS:
                    raise FedinlaError(_DYING)
                self._assign(homeless)
                futures |= {name: self._submit(task, name, self._held[name]) for name in homeless}
        except KilledWorker:
            raise FedinlaError(_DYING) from None
        except ImportError:
            raise FedinlaError(_NOT_INSTALLED) from None
        except Exception as error:
            if isinstance(error, OSError | CancelledError) or self._client.status != "running":
                raise FedinlaError("The connection to the Dask scheduler was lost. Start it, and fit again.") from None
            if isinstance(error, RuntimeError) and "deserialization" in str(error):
                raise FedinlaError(_NOT_INSTALLED) from None
            raise

    def _assign(self, names: Sequence[str]) -> None:
        """Each goes to the worker with the fewest sites."""
        if not names:
            return
        deadline = time.monotonic() + self._wait_seconds
        while not (workers := sorted(self._client.nthreads())):
            if time.monotonic() > deadline:
                raise FedinlaError("The Dask cluster has no workers. Start some, and fit again.")
            time.sleep(POLL_SECONDS)
        loads = Counter(self._homes.values())
        for name in names:
            self._homes[name] = min(workers, key=loads.__getitem__)
            loads[self._homes[name]] += 1
            self._held[name] = self._submit(partial(opened, self._sites[name]), name)

    def _submit(self, function: Callable[..., Any], name: str, *arguments: Any) -> "Future[Any]":
        return pinned(self._client, self._homes[name], "answer" if arguments else "read", function, *arguments)

    def _homeless(self, names: Sequence[str]) -> list[str]:
        workers = self._client.nthreads()
        return [name for name in names if self._homes[name] not in workers]
