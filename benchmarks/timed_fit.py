"""The `fedinla` command, which then prints its seconds in factorisations and selected inverses, and its peak MB."""

import atexit
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fedinla.linalg import Factor, Solver
from fedinla_client.cli import main

seconds = {"factor": 0.0, "selected_inverse": 0.0}


def timed(method: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(*arguments: Any) -> Any:
        start = time.perf_counter()
        try:
            return method(*arguments)
        finally:
            seconds[method.__name__] += time.perf_counter() - start

    return wrapper


def peak_megabytes() -> float:
    """From Linux's own record, because `ru_maxrss` starts at that of the parent."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


if __name__ == "__main__":
    for owner, name in ((Solver, "factor"), (Factor, "selected_inverse")):
        setattr(owner, name, timed(getattr(owner, name)))
    atexit.register(lambda: print(*seconds.values(), peak_megabytes()))
    main()
