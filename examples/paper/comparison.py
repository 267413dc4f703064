"""Partitions one table in time, and fits the parts by each method with the `fedinla` command."""

import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd

import fedinla

METHODS = ("pooled", "exact", "consensus", "recursive")
Fits = dict[str, fedinla.Posterior]


def fedinla_command(*words: str | Path) -> None:
    print("$ fedinla", shlex.join(map(str, words)), flush=True)
    subprocess.run([Path(sys.executable).with_name("fedinla"), *words], check=True, stdout=subprocess.DEVNULL)


def fit_by_each_method(folder: Path) -> Fits:
    """`folder` has study.toml and all.csv, and gets a result folder for each method."""
    parts = folder / "parts"
    fedinla_command("partition", folder / "study.toml", folder / "all.csv", "--by", "trend", "--out", parts)
    for method in METHODS:
        files = sorted(parts.glob("part-*.csv"))
        options = "--method", method, "--out", folder / method, "--no-report", "--quiet"
        fedinla_command("fit", parts / "study.toml", *files, *options)
    return {method: fedinla.load(folder / method) for method in METHODS}


def distances(fit: fedinla.Posterior, pooled: fedinla.Posterior) -> tuple[float, float, float]:
    """In pooled sds: the worst latent mean, the worst latent sd, and the worst median of a hyperparameter."""
    found, expected = (pd.concat([each.fixed, *each.effects.values()]).to_numpy() for each in (fit, pooled))
    of_hypers = (fit.hyper["q0.5"] - pooled.hyper["q0.5"]).abs() / pooled.hyper["sd"]
    of_means, of_sds = (abs(found - expected)[:, :2] / expected[:, 1:2]).max(axis=0)
    return float(of_means), float(of_sds), float(of_hypers.max())


def print_comparison(fits: Fits, truth: dict[str, float]) -> None:
    medians = pd.DataFrame({method: fit.hyper["q0.5"] for method, fit in fits.items()})
    print(
        "\nPosterior medians",
        medians.assign(truth=pd.Series(truth)).to_string(float_format="%.4g", na_rep=""),
        sep="\n",
    )
    table = pd.DataFrame(
        [(*distances(fit, fits["pooled"]), fit.summary["rounds"]) for fit in fits.values()],
        list(fits),
        ["latent means", "latent sds", "hyperparameters", "rounds"],
    )
    print("\nWorst distance from pooled, in posterior sds", table.to_string(float_format="%.3f"), sep="\n")
