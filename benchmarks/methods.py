"""The table in docs/methods.md: each method and partition scheme beside the pooled fit. It makes its own data.

python -m benchmarks.methods [--only melanoma|spacetime]
"""

import argparse
import resource
import tempfile
from collections.abc import Sequence
from pathlib import Path

import fedinla
from benchmarks.measure import FEDINLA, run
from examples.paper.comparison import distances
from examples.paper.second import simulate
from fedinla_client import demo

HEADER = """\
| Data | Method and choices | Latent means | Latent sds | Hyperparameters | Rounds | Sent, MB | CPU, s | Peak, MB |
|---|---|--:|--:|--:|--:|--:|--:|--:|"""
# Tables to add to the study file.
CHOICES = {
    '`prior = "equal"`': '[consensus]\nprior = "equal"',
    '`prior = "size"`, `correction = "before"`': '[consensus]\nprior = "size"\ncorrection = "before"',
    '`correction = "none"`, `recentre = false`': '[consensus]\ncorrection = "none"\nrecentre = false',
    '`joint = "product"`': '[consensus]\njoint = "product"',
    "consensus Monte Carlo": '[inference]\nhyper_marginals = "consensus_monte_carlo"',
}
PARTITIONS = {
    "cut in time, correlated": ["--by", "trend"],
    "cut in time, correlated, surrogate": ["--by", "trend", "--determinant", "surrogate"],
    "cut in time, independent": ["--by", "trend", "--scheme", "independent"],
    "cut in time and space, correlated": ["--by", "trend", "--by", "field", "--algorithm", "cut"],
}


class Comparison:
    """Its first fit is the one that the others are measured against."""

    def __init__(self, data: str, scratch: Path) -> None:
        self._data, self._out, self._fits = data, scratch / "result", []

    def row(self, method: str, study: Path, files: Sequence[Path], choices: str = "") -> None:
        before = _cpu_seconds()
        cost = run(FEDINLA, "fit", study, *files, "--method", method, "--out", self._out, "--no-report")
        seconds = _cpu_seconds() - before
        self._fits.append(fedinla.load(self._out))
        fit, summary = self._fits[-1], self._fits[-1].summary
        cells = [
            self._data if len(self._fits) == 1 else "",
            ", ".join(filter(None, [f"`{method}`", choices])) + ("" if summary["converged"] else " †"),
            *(f"{distance:.2f}" for distance in distances(fit, self._fits[0])),
            summary["rounds"],
            f"{summary['bytes_sent'] / 1e6:,.2f}",
            f"{seconds:.1f}",
            f"{cost.megabytes:,.0f}",
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def melanoma(scratch: Path) -> None:
    table, files, study = Comparison("Melanoma", scratch), demo.site_files(), scratch / "study.toml"
    for method in ("pooled", "exact", "recursive", "consensus"):
        table.row(method, demo.STUDY, files)
    for choices, text in CHOICES.items():
        study.write_text(f"{demo.STUDY.read_text()}\n{text}\n")
        table.row("consensus", study, files, choices)


def spacetime(scratch: Path) -> None:
    table, study, parts = Comparison("Space-time", scratch), scratch / "study.toml", scratch / "parts"
    simulate(scratch, "small")
    for choices, options in PARTITIONS.items():
        run(FEDINLA, "partition", study, scratch / "all.csv", "--out", parts, *options)
        files = sorted(parts.glob("*.csv"))
        if choices == next(iter(PARTITIONS)):
            for method in ("pooled", "exact", "recursive", "consensus"):
                table.row(method, study, files)
        table.row("consensus", parts / "study.toml", files, choices)


def _cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["melanoma", "spacetime"])
    only = parser.parse_args().only
    print(HEADER)
    for part in (melanoma, spacetime):
        if only in (None, part.__name__):
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))


if __name__ == "__main__":
    main()
