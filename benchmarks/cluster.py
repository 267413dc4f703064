"""The space-time fit on one and on two one-thread Dask workers, and a model of its cost.

python -m benchmarks.cluster [--size small]

The run on one worker is divided into steps: the sites' rounds, the batches of points, the selected inverses of lone
points, and the rest. The model says how each falls with the workers and grows with the nodes. It is checked against the
run on two workers, and then extended.
"""

import argparse
import logging
import math
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from distributed import LocalCluster, get_task_stream
from scipy import sparse

from benchmarks import workloads
from benchmarks.measure import yardstick
from fedinla.backends.cluster import DaskSites
from fedinla.backends.fitting import fit_in_process
from fedinla.cluster.connection import NO_DASHBOARD
from fedinla.cluster.workers import DaskWorkers
from fedinla.inla.workers import PointFactor
from fedinla.linalg import Pattern, Solver, is_alone, reuse_freed_memory
from fedinla.results import Result
from fedinla.study import Study

LARGE_NODES, MANY_WORKERS = 1_000_000, 64
LARGE_BATCH = 8  # the most points in one round of such a field
MOST_PARTS, REPEATED = 4, 0.05  # of a lone point's inverse, and the share of it that each part repeats


@dataclass(frozen=True)
class Step:
    """Of `seconds`, a worker computed for `busy`. That work is in so many `tasks`, which can run at once."""

    kind: str
    tasks: int
    seconds: float
    busy: float


@dataclass(frozen=True)
class Growth:
    """Of a larger field against the measured one, with rows in proportion. `batch` is the most points in one round."""

    nodes: float = 1.0
    flops: float = 1.0
    batch: float = math.inf


def predicted(steps: list[Step], workers: int, files: int, growth: Growth) -> float:
    """What no worker computes is serial, and grows with the nodes. So does a round's work, which the files share."""
    total = 0.0
    for step in steps:
        if step.kind == "points":
            share = math.ceil(step.tasks / min(workers, growth.batch)) / step.tasks
        elif step.kind == "inverse":
            share = REPEATED + (1 - REPEATED) / min(workers, MOST_PARTS)
        else:
            share = math.ceil(files / workers) / files
        scale = growth.flops if step.kind in ("points", "inverse") else growth.nodes
        total += (step.seconds - step.busy) * growth.nodes + step.busy * share * scale
    return total


@contextmanager
def recording(spans: list[tuple[str, int, float, float]]) -> Iterator[None]:
    """The kind, tasks, start and end of each outermost call that waits for the cluster."""
    depth = 0

    def timed(kind: str, method: Callable[..., Any], tasks: Callable[[Any], int]) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **options: Any) -> Any:
            nonlocal depth
            if depth or not is_alone():
                return method(*arguments, **options)
            start, depth = time.time(), 1
            try:
                result = method(*arguments, **options)
            finally:
                depth = 0
            spans.append((kind, max(1, tasks(result)), start, time.time()))
            return result

        return wrapper

    with ExitStack() as stack:
        for kind, owner, name, tasks in (
            ("round", DaskSites, "ask", lambda _: 1),
            ("points", DaskWorkers, "each", len),
            ("points", PointFactor, "solve", lambda _: 1),
            ("inverse", PointFactor, "selected_inverse", lambda _: 1),
        ):
            stack.enter_context(mock.patch.object(owner, name, timed(kind, getattr(owner, name), tasks)))
        yield


def measure(folder: Path, workers: int) -> tuple[list[Step], Result]:
    """From reading the files to the result. The workers are there already."""
    study = Study.from_keys(tomllib.loads((folder / "study.toml").read_text()), folder)
    files = {path.stem: path for path in sorted((folder / "sites").glob("*.csv"))}
    one_thread = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": dict(NO_DASHBOARD)}
    options["silence_logs"] = logging.CRITICAL
    spans: list[tuple[str, int, float, float]] = []
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=None, env=one_thread, **options) as cluster,
        cluster.get_client() as client,
        get_task_stream(client) as stream,
        recording(spans),
    ):
        start = time.time()
        result, _ = fit_in_process(study, files, "exact", lambda line: None, scheduler=cluster.scheduler_address)
        seconds = time.time() - start
    ran = [(each["start"], each["stop"]) for task in stream.data for each in task["startstops"]]
    starts, stops = np.array(ran).T
    steps = [
        Step(kind, tasks, last - first, np.maximum(np.minimum(stops, last) - np.maximum(starts, first), 0).sum())
        for kind, tasks, first, last in spans
    ]
    return [*steps, Step("rest", 1, seconds - sum(step.seconds for step in steps), 0.0)], result


def analysed(across: int, up: int, years: int) -> Solver:
    """For Matérn × AR(1) on a triangular lattice."""
    right, above = sparse.eye_array(across, k=1), sparse.eye_array(up, k=1)
    edges = sparse.kron(sparse.eye_array(up) + above, right) + sparse.kron(above, sparse.eye_array(across))
    near = edges + edges.T + sparse.eye_array(across * up)
    entries = sparse.coo_array(sparse.kron(sparse.eye_array(years) + sparse.eye_array(years, k=1), near @ near))
    return Solver(Pattern.from_entries(entries.shape[0], entries.row, entries.col))


def extended(size: str) -> tuple[Growth, float]:
    """To a finer mesh, and a factor's bytes there: by the powers between meshes of four and nine times the nodes."""
    _, across, up, years, _ = workloads.SPACETIME[size]
    solvers = (analysed(scale * across, scale * up, years) for scale in (1, 2, 3))
    own, fourfold, ninefold = (np.array([each.flops, each.factor_bytes]) for each in solvers)
    nodes = LARGE_NODES / (across * up * years)
    flops, factor_bytes = ninefold * (ninefold / fourfold) ** math.log(nodes / 9, 9 / 4)
    return Growth(nodes, flops / own[0], LARGE_BATCH), factor_bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=list(workloads.SPACETIME), default="full")
    size, unit = parser.parse_args().size, yardstick()
    reuse_freed_memory()
    with tempfile.TemporaryDirectory() as scratch:
        folder = workloads.spacetime(Path(scratch) / size, size)
        (steps, first), (of_two, second) = measure(folder, 1), measure(folder, 2)
    one, two = (sum(step.seconds for step in each) for each in (steps, of_two))
    apart = np.abs(first.hyper.values - second.hyper.values).max(axis=1) / first.hyper.values[:, 1]
    print(f"One yardstick is {unit:.2f} s. The two fits are {apart.max():.0e} sd apart.")
    print(f"One worker: {one:.1f} s. Two: {two:.1f} s, or {two / one:.2f} of that (target 0.6).")
    for kind in ("points", "inverse", "round"):
        print(f"  {kind}: {sum(step.busy for step in steps if step.kind == kind):.1f} s on the one worker")
    print(f"  of points, one at a time: {sum(s.busy for s in steps if s.kind == 'points' and s.tasks == 1):.1f} s")
    print(f"  serial: {sum(step.seconds - step.busy for step in steps):.1f} s")
    model = predicted(steps, 2, 2, Growth())
    print(f"The model gives {model:.1f} s for two workers, which is {model / two - 1:+.0%} off.")

    growth, factor_bytes = extended(size)
    print(f"{LARGE_NODES:,} nodes: a factor is {growth.flops:,.0f} times the work, and {factor_bytes / 1e9:.0f} GB.")
    for workers in (1, 2, 8, MANY_WORKERS):
        here, large = (predicted(steps, workers, workers, each) for each in (Growth(), growth))
        print(f"  {workers} workers, each with a file: {here:.0f} s here, and {large / 3600:.1f} h there")


if __name__ == "__main__":
    main()
