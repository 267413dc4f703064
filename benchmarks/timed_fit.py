"""The `fedinla` command, which then prints the seconds that it spent in factorisations and selected inverses."""

import atexit
import time
from collections.abc import Callable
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


if __name__ == "__main__":
    for owner, name in ((Solver, "factor"), (Factor, "selected_inverse")):
        setattr(owner, name, timed(getattr(owner, name)))
    atexit.register(lambda: print(*seconds.values()))
    main()
