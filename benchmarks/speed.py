"""Whole-process wall time in yardsticks, peak memory, rounds, bytes, scaling, and the peers. It makes its own data.

make bench [ARGS="--full --only spacetime germany --study DIR"]
"""

import argparse
import csv
import json
import shutil
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import workloads
from benchmarks.measure import FEDINLA, Cost, median_run, run, yardstick
from fedinla_client import demo

PEER_PATIENCE = 12  # times our own fit
REHEARSAL_RATIO = 1.5


@dataclass(frozen=True)
class Workload:
    """With its targets, of which 0 is none. `memory` and the bytes that a site has `sent` are in MB."""

    write: Callable[[Path], Path]
    yardsticks: float = 0
    rounds: int = 0
    memory: float = 0
    sent: float = 0
    repeats: int = 3
    rehearsed: bool = False


WORKLOADS = {
    "melanoma": Workload(lambda _: demo.FOLDER, 0.8, rounds=10),
    "nested": Workload(workloads.nested, 2.5),
    "germany": Workload(workloads.districts, 1.5, rehearsed=True),
    "rainfall": Workload(partial(workloads.spacetime, size="rainfall"), 3),
    "spacetime": Workload(partial(workloads.spacetime, size="small"), 3.5, rehearsed=True),
    "map": Workload(partial(workloads.national_map, hospitals=False), 10, sent=85, repeats=1),
    "map-hospitals": Workload(partial(workloads.national_map, hospitals=True), 40, memory=3000, repeats=1),
    "spacetime-full": Workload(partial(workloads.spacetime, size="full"), 60, rounds=60, sent=119, repeats=1),
}
PARTS = ("start-up", *WORKLOADS, "scaling", "peers", "cox")


def against(value: float, target: float, unit: str) -> str:
    verdict = f" (target {target:,g}: {'met' if value <= target else 'MISSED'})" if target else ""
    return f"{value:,.{0 if isinstance(value, int) else 2}f} {unit}{verdict}"


class Bench:
    def __init__(self, scratch: Path) -> None:
        self.scratch, self.out, self.unit = scratch, scratch / "result", yardstick()
        print(f"One yardstick is {self.unit:.2f} s.", flush=True)

    def arguments(self, folder: Path) -> list[str | Path]:
        return [folder / "study.toml", *sorted((folder / "sites").glob("*.csv")), "--out", self.out, "--no-report"]

    def summary(self) -> dict[str, Any]:
        return json.loads((self.out / "summary.json").read_text())

    def fit(self, label: str, folder: Path, repeats: int = 1) -> Cost:
        cost = median_run(repeats, sys.executable, "-m", "benchmarks.timed_fit", "fit", *self.arguments(folder))
        *parts, megabytes = map(float, cost.output.splitlines()[-1].split())
        factors, inverses = (part / cost.seconds for part in parts)
        cost = replace(cost, megabytes=megabytes)
        summary = self.summary()
        print(
            f"{label}: {cost.seconds / self.unit:.2f} yardsticks, {cost.megabytes:,.0f} MB, "
            f"{summary['rounds']} rounds, {factors:.0%} in factorisations and {inverses:.0%} in selected inverses"
            f"{'' if summary['converged'] else '; NOT CONVERGED'}",
            flush=True,
        )
        return cost

    def workload(self, name: str, folder: Path | None) -> None:
        """From `folder`, or else simulated."""
        workload = WORKLOADS.get(name, Workload(Path))
        folder = folder or workload.write(self.scratch / name)
        label = f"{name} (simulated)" if self.scratch in folder.parents else name
        fit = self.fit(label, folder, workload.repeats)
        if workload.yardsticks:
            print(f"  time: {against(fit.seconds / self.unit, workload.yardsticks, 'yardsticks')}")
        if workload.memory:
            print(f"  memory: {against(fit.megabytes, workload.memory, 'MB')}")
        if name.startswith("spacetime"):
            with (self.out / "hyper.csv").open() as file:
                found = {row["name"]: float(row["mean"]) for row in csv.DictReader(file)}
            print("  " + ", ".join(f"{key} {found[key]:.3f} (true {true})" for key, true in workloads.TRUTH.items()))
        if workload.rounds:
            print(f"  rounds: {against(self.summary()['rounds'], workload.rounds, 'rounds')}")
        self.traffic(folder, workload.sent)
        if workload.rehearsed:
            self.rehearsal(folder, fit)

    def traffic(self, folder: Path, target: float) -> None:
        *counts, again = map(int, run(sys.executable, "-m", "benchmarks.traffic", folder).output.split())
        sent, received, sent_in_full, received_in_full = (count / 1e6 for count in counts)
        print(
            f"  a site sends {against(sent, target, 'MB')} masked, and receives {received:,.2f} MB; beside an older "
            f"site, {sent_in_full:,.2f} and {received_in_full:,.2f} MB. Rounds asked again: {again}",
            flush=True,
        )

    def rehearsal(self, folder: Path, fit: Cost) -> None:
        cost = median_run(3, FEDINLA, "rehearse", *self.arguments(folder))
        # Start-up is what the two commands differ by on as many sites with next to no work.
        tiny = self.scratch / f"tiny-{folder.name}"
        sites = len(list((folder / "sites").glob("*.csv")))
        workloads.logistic(tiny, 100 * sites, 5 * sites, sites, coefficients=2)
        (tiny / "study.toml").write_text('formula = "y ~ x1"\nfamily = "binomial"\n')
        over, alone = (median_run(3, FEDINLA, command, *self.arguments(tiny)) for command in ("rehearse", "fit"))
        start_up, cpu_start_up = over.seconds - alone.seconds, over.cpu_seconds - alone.cpu_seconds
        print(
            f"  rehearse: {against((cost.seconds - start_up) / fit.seconds, REHEARSAL_RATIO, 'times as long')}, and "
            f"{(cost.cpu_seconds - cpu_start_up) / fit.cpu_seconds:.2f} times the CPU, "
            f"with {start_up / self.unit:.1f} yardsticks of start-up aside"
        )

    def start_up(self) -> None:
        print(f"--help: {median_run(5, FEDINLA, '--help').seconds / self.unit:.2f} yardsticks")
        arguments = self.arguments(demo.FOLDER)
        plain, reported = (median_run(3, FEDINLA, "fit", *each).seconds for each in (arguments, arguments[:-1]))
        print(f"melanoma's report adds {(reported - plain) / self.unit:.2f} yardsticks")

    def scaling(self) -> None:
        base = {"rows": 100_000, "groups": 2_000, "sites": 5}
        first = self.fit(f"logistic, {base}", workloads.logistic(self.scratch / "base", **base), 3)
        for name, value in base.items():
            cost = self.fit(
                f"  ten times the {name}", workloads.logistic(self.scratch / name, **base | {name: 10 * value})
            )
            print(f"    time × {cost.seconds / first.seconds:.1f}, memory × {cost.megabytes / first.megabytes:.1f}")

    def peers(self, rows: int) -> None:
        folder = workloads.logistic(self.scratch / "peers", rows, rows // 20, 10)
        ours = self.fit(f"logistic, {rows:,} rows and {rows // 20:,} private intercepts at 10 sites", folder, 3)
        if not shutil.which("Rscript"):
            print("  For the peers, install r-cran-lme4 and r-cran-glmmtmb.")
            return
        for peer in ("glmmTMB", "glmer"):
            script, limit = Path(__file__).with_name("peers.R"), PEER_PATIENCE * ours.seconds
            cost = run("Rscript", script, peer, folder / "sites", str(limit))
            ratio = float(cost.output) / ours.seconds
            verdict = f"stopped at {PEER_PATIENCE}" if ratio >= PEER_PATIENCE else f"{ratio:.1f}"
            print(f"  {peer}, the fit alone: {verdict} times as long, {cost.megabytes:,.0f} MB", flush=True)

    def cox(self, rows: int) -> None:
        folder = workloads.stratified_cox(self.scratch / "cox", rows)
        ours = self.fit(f"stratified Cox, {rows:,} rows and 20 coefficients at 10 sites", folder)
        if not shutil.which("Rscript"):
            print("  For coxph, install r-cran-survival.")
            return
        peer = run("Rscript", Path(__file__).with_name("coxph.R"), folder / "sites")
        seconds, cpu_seconds, *coefficients = map(float, peer.output.split())
        with (self.out / "fixed.csv").open() as file:
            pairs = zip(csv.DictReader(file), coefficients, strict=True)
            apart = max(abs(float(row["mean"]) - theirs) / float(row["sd"]) for row, theirs in pairs)
        print(
            f"  coxph, the fit alone: {seconds / ours.seconds:.2f} times as long, "
            f"{cpu_seconds / ours.cpu_seconds:.2f} times the CPU, {peer.megabytes:,.0f} MB, at most {apart:.3f} sd away"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="add the 873,762-row space-time workload")
    parser.add_argument("--peer-rows", type=int, default=200_000, help="rows for the comparison with R")
    parser.add_argument(
        "--only", nargs="*", choices=PARTS, default=[part for part in PARTS if part != "spacetime-full"]
    )
    parser.add_argument(
        "--study",
        nargs="*",
        type=Path,
        default=[],
        help="folders of study.toml and sites/*.csv; one with a workload's name takes its place",
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch))
        if "start-up" in arguments.only:
            bench.start_up()
        chosen = [name for name in WORKLOADS if name in arguments.only or (arguments.full and name == "spacetime-full")]
        for name, folder in (dict.fromkeys(chosen) | {folder.name: folder for folder in arguments.study}).items():
            bench.workload(name, folder)
        if "scaling" in arguments.only:
            bench.scaling()
        if "peers" in arguments.only:
            bench.peers(arguments.peer_rows)
        if "cox" in arguments.only:
            bench.cox(1_000_000)


if __name__ == "__main__":
    main()
