"""The paper's figures, with the methods side by side."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from examples.paper.comparison import METHODS, Fits
from fedinla.arrays import Floats
from fedinla.model import Model
from fedinla.results import read_result

STYLES: dict[str, dict[str, Any]] = {
    "pooled": {"color": "#b0b0b0", "linewidth": 5},
    "exact": {"color": "#000000", "linewidth": 1},
    "consensus": {"color": "#d55e00", "linewidth": 1.8, "linestyle": "--"},
    "recursive": {"color": "#0072b2", "linewidth": 1.8, "linestyle": ":"},
}
TRUTH: dict[str, Any] = {"color": "#009e73", "linewidth": 1, "label": "truth"}


def panels(rows: int, columns: int, width: float = 3.0, height: float = 2.4, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, height * rows + 0.4), dpi=100, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def support_points(folder: Path) -> Figure:
    """Each pair of hyperparameters, with a point's area in proportion to its weight."""
    results = {method: read_result(folder / method) for method in METHODS}
    names = results["pooled"].hyper.names
    pairs = list(combinations(range(len(names)), 2))
    figure, axes = panels(len(METHODS), len(pairs), 2.2, 2.0, sharex="col")
    for row, (method, result) in zip(axes, results.items(), strict=True):
        values = Model(result.study, result.plan).natural(result.support.theta)
        for panel, top, (i, j) in zip(row, axes[0], pairs, strict=True):
            area = 3 + 500 * result.support.weights
            panel.scatter(values[:, i], values[:, j], area, STYLES[method]["color"], alpha=0.6, linewidths=0)
            panel.set(ylabel=names[j], xlabel=names[i] if method == METHODS[-1] else None)
            panel.locator_params(nbins=3)
            if panel is not top:
                panel.sharey(top)
        row[0].set_title(f"{method}, {len(values)} points", loc="left", fontsize=10, fontweight="bold")
    return figure


def marginals(fits: Fits, wanted: Mapping[str, str | Mapping[str, float]], truth: Mapping[str, float]) -> Figure:
    """`wanted` has a parameter's name, or the weights of a combination, under each title."""
    figure, axes = panels(-(-len(wanted) // 3), 3)
    for panel, (title, name) in zip(axes.flat, wanted.items(), strict=False):
        ends = np.array([fit.marginal(name).quantile([0.001, 0.999]) for fit in fits.values()])
        values = np.linspace(ends.min(), ends.max(), 300)
        for method, fit in fits.items():
            panel.plot(values, fit.marginal(name).pdf(values), label=method, **STYLES[method])
        if title in truth:
            panel.axvline(truth[title], **TRUTH)
        panel.set(title=title, yticks=[])
        panel.locator_params(axis="x", nbins=4)
    for panel in axes.flat[len(wanted) :]:
        panel.remove()
    return _with_legend(figure)


def trend(fits: Fits, truth: Floats | None = None) -> Figure:
    figure, ((whole,), (close,)) = panels(2, 1, 9, 2.8, sharex=True)
    centre = fits["pooled"].effects["trend"][["mean"]].to_numpy()
    years = np.arange(1, len(centre) + 1)
    for method, fit in fits.items():
        values = fit.effects["trend"][["mean", "q0.025", "q0.975"]].to_numpy()
        whole.plot(years, values, **STYLES[method])[0].set_label(method)
        close.plot(years, values - centre, **STYLES[method])
    if truth is not None:
        close.plot(years, truth - centre[:, 0], ".", **TRUTH)
    whole.set(title="The trend: mean and 95% interval")
    close.set(title="The same, less the pooled mean", xlabel="year")
    return _with_legend(figure)


def maps(mesh: Triangulation, box: Sequence[float], rows: Mapping[str, Mapping[str, Floats]]) -> Figure:
    """For each row's title, values at the vertices by method. A row has one colour scale, from within the `box`."""
    inside = (mesh.x >= box[0]) & (mesh.y >= box[1]) & (mesh.x <= box[2]) & (mesh.y <= box[3])
    figure, axes = panels(len(rows), len(METHODS), 2.6, 2.4 * (box[3] - box[1]) / (box[2] - box[0]))
    for row, (title, by_method) in zip(axes, rows.items(), strict=True):
        seen = np.array(list(by_method.values()))[:, inside]
        most = np.abs(seen).max()
        colours = ("viridis", seen.min(), most) if title.startswith("sd") else ("RdBu_r", -most, most)
        for panel, (method, values) in zip(row, by_method.items(), strict=True):
            image = panel.tripcolor(mesh, values, cmap=colours[0], vmin=colours[1], vmax=colours[2], shading="gouraud")
            panel.set(xlim=box[::2], ylim=box[1::2], xticks=[], yticks=[], aspect="equal")
            panel.set_title(method if title == next(iter(rows)) else "")
        row[0].set_ylabel(title)
        figure.colorbar(image, ax=row, aspect=12, pad=0.01)
    return figure


def save(figures: Mapping[str, Figure], folder: Path) -> None:
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png")
    print(f"\nThe figures are in {folder}: {', '.join(f'{name}.png' for name in figures)}")


def _with_legend(figure: Figure) -> Figure:
    handles = {line.get_label(): line for panel in figure.axes for line in panel.get_legend_handles_labels()[0]}
    figure.legend(handles=list(handles.values()), loc="outside lower center", ncols=len(handles), frameon=False)
    return figure
