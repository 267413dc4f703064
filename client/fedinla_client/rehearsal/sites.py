"""A process for each site."""

import gc
import importlib
import logging
import multiprocessing
import os
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

from threadpoolctl import threadpool_limits

from fedinla.consortium.member import Member
from fedinla.errors import FedinlaError
from fedinla.linalg import reuse_freed_memory
from fedinla.wire.daemons import log_to_stderr, signals
from fedinla.wire.invitation import Invitation
from fedinla_client.site.config import SiteConfig
from fedinla_client.site.daemon import serve

# Loaded on first use, which would be once in every site.
_LATE_IMPORTS = (
    "grpc._channel",
    "grpc.experimental",
    "cryptography.hazmat.backends.openssl",
    "multiprocessing.connection",
    "scipy.sparse.csgraph",
    "fedinla.local.exact",
)


class SiteProcesses:
    """Forked where that is safe, so the libraries load once. Start them all before this process first uses gRPC."""

    def __init__(self, count: int) -> None:
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        self._threads = max(1, cores // count)
        self._processes: dict[str, multiprocessing.process.BaseProcess] = {}

    def __enter__(self) -> "SiteProcesses":
        for module in _LATE_IMPORTS:
            with suppress(ImportError):
                importlib.import_module(module)
        gc.freeze()  # Or each child's first collection would copy every page that it shares.
        return self

    def __exit__(self, *_: object) -> None:
        gc.unfreeze()
        for process in self._processes.values():
            process.kill()
        for process in self._processes.values():
            process.join()

    def start(self, name: str, invitation: str, home: Path, config: SiteConfig) -> None:
        context = (
            multiprocessing.get_context("fork") if sys.platform == "linux" else multiprocessing.get_context("spawn")
        )
        process = context.Process(target=_be_site, args=(invitation, home, config, self._threads), daemon=True)
        process.start()
        self._processes[name] = process

    def check_alive(self) -> None:
        for name, process in self._processes.items():
            if process.exitcode is not None:
                raise FedinlaError(
                    f"The process of site '{name}' ended with code {process.exitcode}. Is the machine out of memory?"
                )


def _be_site(invitation: str, home: Path, config: SiteConfig, threads: int) -> None:
    for number in signals("SIGINT", "SIGHUP"):  # A terminal sends these to the command too, which decides.
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    log_to_stderr(logging.ERROR)
    # The variables are for libraries that load later, such as CHOLMOD's BLAS.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        if (chosen := os.environ.get(variable, "")).isdecimal():
            threads = max(1, min(threads, int(chosen)))
        os.environ[variable] = str(threads)
    threadpool_limits(threads)
    reuse_freed_memory()
    try:
        serve(Member.join(Invitation.decode(invitation), home), config, threading.Event())
    except FedinlaError as error:
        sys.exit(str(error))


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
