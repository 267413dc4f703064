"""`Sites` on a Dask cluster. Dask pickles what it sends, so this is for one owner's machines and protects no site."""

import logging
import math
import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any

from fedinla.errors import FedinlaError, InputError
from fedinla.local.holding import Holding, Outcome, Source, opened
from fedinla.results.result import PrivateResult
from fedinla.sites import Request, Summary, Traffic
from fedinla.study import Study

if TYPE_CHECKING:
    from distributed import Client, Future

LOCAL = "local"
_CONNECT_SECONDS = 10.0
_WORKER_SECONDS = 120.0  # how long a cluster may be without workers
_BYTES_AT_ONCE = 200e6  # of answers, in this process


@contextmanager
def connected(scheduler: str, sites: int) -> Iterator["Client"]:
    """To a scheduler's address or, for "local", to new worker processes on loopback: at most one for each site."""
    try:
        import distributed
        from dask.system import CPU_COUNT
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'fedinla[dask]'") from None
    with ExitStack() as stack:
        if scheduler == LOCAL:
            workers = min(sites, CPU_COUNT)
            threads = {name: str(CPU_COUNT // workers) for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")}
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=None,  # sites differ in size, so an equal share would stop the largest
                silence_logs=logging.CRITICAL,
                env={name: os.environ.get(name, count) for name, count in threads.items()},
            )
            scheduler = stack.enter_context(cluster).scheduler_address
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(
                f"No Dask scheduler answers at '{scheduler}'. Give an address such as tcp://host:8786, or '{LOCAL}'."
            ) from None
        stack.callback(client.close)
        yield client


class DaskSites:
    """Each of `holdings` names the tables of one site. A worker reads them and keeps them as the result of a task.

    If that worker dies, Dask runs the task again elsewhere. An answer is a pure function, so the fit does not change.
    """

    def __init__(self, client: "Client", study: Study, holdings: Mapping[str, Mapping[str, Source]]) -> None:
        self._client = client
        self._holdings = dict(sorted(holdings.items()))
        self._rounds = self._received = 0
        self._sent = dict.fromkeys(self._holdings, 0)
        self._digests: dict[str, str] = {}
        self.private_by_site: dict[str, PrivateResult] = {}
        workers = cycle(sorted(client.nthreads()) or [None])
        with _large_tasks():
            self._held = [
                client.submit(
                    partial(opened, Holding(study, tables)),
                    key=_key("read"),
                    workers=worker,
                    allow_other_workers=worker is not None,
                )
                for tables, worker in zip(self._holdings.values(), workers, strict=False)
            ]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(sorted(name for tables in self._holdings.values() for name in tables))

    @property
    def traffic(self) -> Traffic:
        return Traffic(self._rounds, dict(self._sent), dict.fromkeys(self._holdings, self._received))

    def ask(self, request: Request) -> Summary:
        with _large_tasks():
            # Inside a partial, Dask neither searches the request for futures nor counts it as data to move tasks to.
            task = partial(Holding.answer, request=request)
            futures = self._client.map(task, self._held, key=[_key("answer") for _ in self._held])
        total = None
        for name, outcome in zip(self._holdings, self._outcomes(futures, request), strict=True):
            answer = self._accepted(name, outcome)
            total = answer if total is None else total + answer
        assert total is not None
        self._rounds += 1
        self._received += sum(array.nbytes for array in request.arrays.values())
        return total

    def _accepted(self, name: str, outcome: Outcome | FedinlaError) -> Summary:
        if isinstance(outcome, FedinlaError):
            raise outcome if outcome.message.startswith("Site '") else _named(name, outcome)
        if self._digests.setdefault(name, outcome.digest) != outcome.digest:
            raise InputError(f"The file of '{name}' changed during the fit, and a worker had to read it again. Refit.")
        self.private_by_site.update(outcome.private)
        self._sent[name] += sum(array.nbytes for array in outcome.answer.arrays.values())
        self._sent[name] += sum(len(label.encode()) for labels in outcome.answer.labels.values() for label in labels)
        return outcome.answer

    def _outcomes(self, futures: Sequence["Future[Any]"], request: Request) -> Iterator[Outcome | FedinlaError]:
        """In the sites' order, a few at a time."""
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        step = max(1, int(_BYTES_AT_ONCE // (8 + 8 * sum(map(math.prod, request.expects.values())))))
        try:
            for start in range(0, len(futures), step):
                yield from self._gathered(futures[start : start + step])
        except KilledWorker:
            raise FedinlaError(
                "Several workers in turn died on the same partition, most likely for lack of memory. "
                "Give them more, or make more partitions."
            ) from None
        except (OSError, CancelledError):
            raise FedinlaError("The connection to the Dask scheduler was lost. Start it, and fit again.") from None
        except (ImportError, RuntimeError) as error:
            if not isinstance(error, ImportError) and "deserialization" not in str(error):
                raise
            raise FedinlaError("Install this release of fedinla for the Dask scheduler and every worker.") from None

    def _gathered(self, futures: Sequence["Future[Any]"]) -> list[Outcome | FedinlaError]:
        from distributed import wait

        staffed = time.monotonic()
        while True:
            try:
                with self._client.as_current():
                    wait(futures, timeout=_WORKER_SECONDS / 8)
                return self._client.gather(list(futures))
            except TimeoutError:
                staffed = time.monotonic() if self._client.nthreads() else staffed
            if time.monotonic() - staffed > _WORKER_SECONDS:
                raise FedinlaError("The Dask cluster has no workers. Start some, and fit again.")


def _named(name: str, error: FedinlaError) -> FedinlaError:
    return type(error)(f"Site '{name}': {error.message}", error.detail)


def _key(action: str) -> str:
    return f"fedinla-{action}-{os.urandom(16).hex()}"


@contextmanager
def _large_tasks() -> Iterator[None]:
    """Dask's advice is to scatter large arguments, but scattered data are lost with their worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield
