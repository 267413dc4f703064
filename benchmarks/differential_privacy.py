"""Coverage and width of 95% intervals under [privacy], with OpenDP's own noise, three sites and δ = 1e-6.

Usage: python -m benchmarks.differential_privacy [--times N] [CASE ...]

The rows are drawn afresh for each replication. A regression's width is against that of maximum likelihood on the same
rows, and a map's against that of the ordinary fit. `stated` is the widening that the result reports, and `forecast`
that which `fedinla check` tells beforehand.
"""

import argparse
import time
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

from fedinla.backends.fitting import fit_in_process
from fedinla.methods.noisy.forecast import forecast
from fedinla.study import Study

RANGES = {
    "age": (18, 100),
    "male": (0, 1),
    "bmi": (15, 50),
    "pressure": (80, 220),
    "smoker": (0, 1),
    "treated": (0, 1),
    "marker": (-2, 6),
}
LOW, HIGH = np.array(list(RANGES.values()), dtype=float).T
SLOPES = np.array([1.6, 0.15, 0.5, 0.7, 0.3, 0.25, 1.2]) * 2 / (HIGH - LOW)
# The family, the predictor in the middle of the ranges, rows, ε and replications.
REGRESSIONS = {
    "logistic-2k": ("binomial", -1.1, 2_000, 1, 150),
    "logistic-20k": ("binomial", -1.1, 20_000, 1, 100),
    "logistic-200k": ("binomial", -1.1, 200_000, 1, 6),
    "rare-20k": ("binomial", -3.7, 20_000, 1, 250),
    "gaussian-5k": ("gaussian", 0.0, 5_000, 1, 120),
    "poisson-20k": ("poisson", -0.7, 20_000, 1, 480),
}
MAPS = {"map-30": (30, 1, 15), "map-5": (5, 1, 15)}  # the mean expected count, ε and replications
RESPONSES = {"binomial": (0, 1), "gaussian": (-6, 6), "poisson": (0, 12)}
SIDE = 8  # of a map's square of areas


def fitted(keys, frame):
    sources = {name: frame.iloc[k::3] for k, name in enumerate("abc")}
    return fit_in_process(Study.from_keys(keys), sources, "exact", lambda text: None)[0]


def covariates(rng, rows):
    u, chance = rng.standard_normal((4, rows)), rng.random((3, rows))
    pressure = 135 + 20 * (0.4 * u[0] + 0.3 * u[1] + 0.87 * u[2])
    columns = [62 + 14 * u[0], chance[0] < 0.5, 27 + 5 * u[1], pressure, chance[1] < 0.2, chance[2] < 0.25]
    return np.column_stack([*columns, 1.5 + 1.1 * u[3]]).clip(LOW, HIGH)


def regression(rng, family, middle, rows, epsilon):
    x, truth = covariates(rng, rows), np.append(middle - SLOPES @ (LOW + HIGH) / 2, SLOPES)
    frame, eta = pd.DataFrame(x, columns=list(RANGES)), truth[0] + x @ SLOPES
    ranges, formula = RANGES | {"y": RESPONSES[family]}, "y ~ " + " + ".join(RANGES)
    if family == "binomial":
        frame["y"], curvature = 1.0 * (rng.random(rows) < expit(eta)), expit(eta) * expit(-eta)
    elif family == "gaussian":
        frame["y"], curvature = eta + rng.standard_normal(rows), np.ones(rows)
    else:
        frame["years"] = rng.uniform(0.5, 2, rows)
        curvature = np.exp(eta) * frame["years"].to_numpy()
        frame["y"], ranges, formula = (
            rng.poisson(curvature),
            ranges | {"years": (0, 2)},
            formula + " + offset(log(years))",
        )
    sizes = {"rows": rows, "mean": frame["y"].mean(), "sd": 1.0}
    keys = {"formula": formula, "family": family, "columns": {name: {"range": ends} for name, ends in ranges.items()}}
    result = fitted(keys | {"privacy": {"epsilon": epsilon, "delta": 1e-6, "sizes": sizes}}, frame)
    design = np.column_stack([np.ones(rows), x])
    plain = np.sqrt(np.diag(np.linalg.inv((design.T * curvature) @ design)))
    return result, result.fixed.values, truth, plain


def disease_map(rng, size, epsilon, with_plain):
    cells = list(product(range(SIDE), repeat=2))
    near = np.array([[abs(a - c) + abs(b - d) == 1 for c, d in cells] for a, b in cells])
    values, vectors = np.linalg.eigh(np.diag(near.sum(axis=1)) - near)
    root = vectors[:, 1:] / np.sqrt(values[1:])
    smooth = root @ rng.standard_normal(len(cells) - 1) / np.exp(np.log((root**2).sum(axis=1)).mean() / 2)
    truth = 0.4 * (0.7**0.5 * smooth + 0.3**0.5 * rng.standard_normal(len(cells)))
    names, expected = [f"a{k:02}" for k in range(len(cells))], size * rng.gamma(4, 1 / 4, len(cells))
    counts = rng.poisson(expected * np.exp(truth))
    graph = {"labels": names, "neighbours": [(np.flatnonzero(row) + 1).tolist() for row in near]}
    keys = {"formula": "y ~ offset(log(expected))", "family": "poisson"}
    keys |= {"effects": {"area": {"model": "bym2", "index": "area", "graph": graph}}}
    privacy = {"epsilon": epsilon, "delta": 1e-6, "areas": {"area": names, "expected": expected.tolist()}}
    cases = pd.DataFrame({"area": np.repeat(names, counts), "y": 1})
    result = fitted(keys | {"privacy": privacy, "columns": {"y": {"range": (0, 1)}}}, cases)
    plain = np.full(len(cells), np.nan)
    if with_plain:
        table = pd.DataFrame({"area": names, "y": counts, "expected": expected})
        plain = fitted(keys, table).effects["area"].values[:, 1]
    return result, result.effects["area"].values, truth, plain


def report(name, replications, is_map):
    began, covered, widths, stated, warned = time.process_time(), [], [], [], []
    for result, values, truth, plain in replications:
        covered.append((values[:, 2] < truth) & (truth < values[:, 4]))
        widths.append(values[:, 1] / plain)
        stated.append(result.summary["privacy"]["width"])
        warned.append(bool(result.summary["warnings"]))
    # A few replications tell a width, but no coverage. An area's truth is drawn afresh each time.
    mean = f"{np.mean(covered):.1%}" if np.size(covered) >= 500 else ""
    lowest = f"{np.mean(covered, axis=0).min():.1%}" if mean and not is_map else ""
    print(
        f"| {name} | {len(covered)} | {mean} | {lowest} | {np.nanmedian(widths):.2f} "
        f"| {np.median(stated):.2f} | {forecast(result.study).width:.2f} | {np.mean(warned):.0%} "
        f"| {time.process_time() - began:.0f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*REGRESSIONS, *MAPS])
    parser.add_argument("--times", type=float, default=1, help="Multiplies the replications.")
    arguments = parser.parse_args()
    print("| Case | Replications | Coverage | Lowest | Width | Stated | Forecast | Warned | CPU s |")
    for name in arguments.cases:
        rng, (*case, count) = np.random.default_rng(list(name.encode())), (REGRESSIONS | MAPS)[name]
        times = range(round(count * arguments.times))
        runs = (disease_map(rng, *case, k < 5) if name in MAPS else regression(rng, *case) for k in times)
        report(name, runs, name in MAPS)


if __name__ == "__main__":
    main()
