"""The paper's second example, on simulated pollution data: Gamma, a trend, and a Matérn × AR(1) field.

python -m examples.paper.second [--full] [--out DIR]
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from benchmarks import workloads
from examples.paper import figures
from examples.paper.comparison import fit_by_each_method, print_comparison
from fedinla.study import Study


def simulate(folder: Path, size: str) -> pd.DataFrame:
    """Writes the study, its mesh and all.csv."""
    with tempfile.TemporaryDirectory() as scratch:
        made = workloads.spacetime(Path(scratch), size)
        rows = pd.concat(map(pd.read_csv, sorted(made.glob("sites/*.csv"))))
        shutil.copytree(made, folder, ignore=shutil.ignore_patterns("sites"), dirs_exist_ok=True)
    rows.to_csv(folder / "all.csv", index=False)
    return rows


def draw_data(rows: pd.DataFrame, years: list[int]) -> Figure:
    figure, (axes,) = figures.panels(1, len(years), 3.4, 2.4)
    means = rows.groupby(["year", "x", "y"], as_index=False).pm25.mean()
    low, high = means.pm25.quantile([0.01, 0.99])
    for panel, year in zip(axes, years, strict=True):
        some = means[means.year == year]
        image = panel.scatter(some.x, some.y, 12, some.pm25, vmin=low, vmax=high)
        panel.set(title=f"year {year}", xticks=[], yticks=[], aspect="equal")
    figure.colorbar(image, ax=axes, label="mean at each station")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="the paper's size: 873,762 rows and 28 years")
    parser.add_argument("--out", type=Path, default=Path("out/paper-second"), metavar="DIR")
    arguments = parser.parse_args()
    folder = arguments.out
    rows = simulate(folder, "full" if arguments.full else "small")

    fits = fit_by_each_method(folder)
    print_comparison(fits, workloads.TRUTH)
    mesh, last = Study.read(folder / "study.toml").effects["field"].mesh.build(), int(rows.year.max())
    years = [1, last // 2, last]  # the middle one lies on the cut
    summaries = {
        f"{column}, year {year}": {
            method: fit.effects["field"][column].to_numpy().reshape(last, -1)[year - 1] for method, fit in fits.items()
        }
        for column in ("mean", "sd")
        for year in years
    }
    box = rows.x.min(), rows.y.min(), rows.x.max(), rows.y.max()
    names = ["Intercept", *fits["pooled"].hyper.index]
    drawn = {
        "data": draw_data(rows, years),
        "support": figures.support_points(folder),
        "marginals": figures.marginals(fits, {name: name for name in names}, workloads.TRUTH),
        "trend": figures.trend(fits),
        "maps": figures.maps(Triangulation(*mesh.vertices.T, mesh.triangles), box, summaries),
    }
    figures.save(drawn, folder)


if __name__ == "__main__":
    main()
