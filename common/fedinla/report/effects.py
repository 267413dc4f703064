"""The charts of one effect: a smooth with its band, maps, or its levels side by side. Their size is bounded."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fedinla.arrays import Floats, Ints
from fedinla.effects.base import Axis, GridAxis, MeshAxis
from fedinla.model.baseline import own_effects
from fedinla.model.coding import INTERCEPT, Column
from fedinla.model.terms import SharedEffect
from fedinla.report.charts import Chart, Curve, Forest, Interval, Maps, Scale
from fedinla.report.meaning import ratio_name
from fedinla.results import Result

_MOST_ROWS, _EXTREMES, _MOST_PANELS, _MOST_POINTS = 30, 5, 12, 400
_AREA_PIXELS, _MESH_PIXELS = (1000, 450), (520, 300)  # for one map, and for each of several


@dataclass(frozen=True)
class Unit:
    """What an effect's values are shown as: ratios on a log axis, or as they are."""

    name: str
    as_ratio: bool

    @classmethod
    def of(cls, result: Result) -> "Unit":
        ratio = ratio_name(result)
        return cls(ratio or "effect", bool(ratio))

    @property
    def unexponentiated(self) -> "Unit":
        """For values of which exp is no such ratio."""
        return Unit("effect on the log scale", False) if self.as_ratio else self

    def of_deviations(self, column: Column) -> "Unit":
        """A group's deviation from the average slope is a ratio of ratios."""
        return self.unexponentiated if column.parts else self

    def scale(self, values: Floats) -> Scale:
        return Scale.covering(np.append(values, 0.0), self.name, self.as_ratio)


def effect_charts(result: Result, effect: SharedEffect) -> list[Chart]:
    table, unit, (first, *over) = result.effects[effect.name], Unit.of(result), effect.latent.axes
    values = table.values.reshape(-1, len(first.labels), table.values.shape[1])  # by time or coefficient, then node
    spec = result.study.effects.get(effect.name)
    outlines = spec.graph.outlines if spec and spec.graph else ()
    if isinstance(first, MeshAxis) or any(outlines):
        return list(_maps(result, effect, values, unit))
    if (own := own_effects(result.study, result.plan).get(effect.name)) and own.steps:
        titles = [f"{over[0].columns[0]} {label}" for label in over[0].labels] if over else [""]
        time, y = str(result.study.terms.response), unit.scale(values[:_MOST_PANELS, :, 2:])
        return [_baseline(*each, own.steps, time, y) for each in zip(titles[:_MOST_PANELS], values, strict=False)]
    if not over and isinstance(first, GridAxis):
        return [_smooth("", first, values[0], unit.scale(values[..., 2:]))]
    if not over:
        pairs = zip(effect.columns, values, strict=True)
        return [
            chart
            for c, own in pairs
            for chart in level_charts(column_title(c, effect.columns), first.labels, own, unit.of_deviations(c))
        ]
    if isinstance(first, GridAxis):
        return list(_panels(first, over[0], values, _spaced(len(values), _MOST_PANELS), unit))
    if isinstance(over[0], GridAxis):
        liveliest = np.sort(np.argsort(-np.abs(values[..., 0]).max(axis=0), kind="stable")[:_MOST_PANELS])
        return list(_panels(over[0], first, values.swapaxes(0, 1), liveliest, unit))
    return level_charts("", table.names, table.values, unit)


def column_title(column: Column, among: Sequence[Column]) -> str:
    return f"Effect of {column.name}" if column.name != INTERCEPT else INTERCEPT if len(among) > 1 else ""


def level_charts(
    title: str, names: Sequence[str], values: Floats, unit: Unit, beside: Sequence[Interval] = ()
) -> list[Chart]:
    """Every level if there are few. Else all in order of their medians, and the extremes by name."""
    order = np.argsort(-values[:, 3], kind="stable")
    few = len(names) <= _MOST_ROWS
    shown = range(len(names)) if few else (*order[:_EXTREMES], *order[-_EXTREMES:])
    rows = [*(Interval(names[index], values[index, 2:], unit.as_ratio) for index in shown), *beside]
    if few:
        return [Forest.of(title, rows, unit.name)]
    ranks = _spaced(len(names), _MOST_POINTS)
    low, middle, high = values[order[::-1][ranks], 2:].T
    guides = (0.0, *(float(end) for each in beside for end in each.quantiles[::2]))
    at = ranks.astype(float) + 1
    x = Scale.covering(at, f"{len(names):,} levels, from the lowest to the highest", margin=0)
    y = unit.scale(np.concatenate([low, high, guides]))
    note = "The dashed lines are the consortium's range." if beside else ""
    ranked = Curve(title, at, middle, low, high, x, y, guides=guides, note=note)
    return [ranked, Forest.of(f"The {_EXTREMES} highest and the {_EXTREMES} lowest", rows, unit.name)]


def _spaced(length: int, most: int) -> Ints:
    return np.unique(np.linspace(0, length - 1, min(length, most)).round().astype(int))


def _smooth(title: str, axis: GridAxis, values: Floats, y: Scale, note: str = "") -> Curve:
    """On a long grid, the band is the envelope of the nodes that one point stands for."""
    kept = _spaced(len(values), _MOST_POINTS)
    at = np.linspace(axis.low, axis.high, len(values))[kept]
    low, high = np.minimum.reduceat(values[:, 2], kept), np.maximum.reduceat(values[:, 4], kept)
    x = Scale.covering(at, axis.columns[0], margin=0)
    if not axis.binned:
        x = Scale(x.low, x.high, [tick for tick in x.ticks if tick[0] % 1 == 0], x.title)
    return Curve(title, at, values[kept, 3], low, high, x, y, guides=(0.0,), note=note)


def _panels(along: GridAxis, across: Axis, values: Floats, chosen: Ints, unit: Unit) -> Iterator[Curve]:
    y, name = unit.scale(values[chosen, :, 2:]), ":".join(across.columns)
    for index in chosen:
        is_last = index == chosen[-1] and len(chosen) < len(values)
        note = f"{len(chosen)} of {len(values):,} are shown." if is_last else ""
        yield _smooth(f"{name} {across.labels[index]}", along, values[index], y, note)


def _baseline(title: str, values: Floats, cuts: tuple[float, ...], time: str, y: Scale) -> Curve:
    at = np.repeat([0, *cuts, cuts[-1] * (1 + 1 / max(len(cuts), 4))], 2)[1:-1]
    low, middle, high = np.repeat(values[:, 2:], 2, axis=0).T
    x, note = Scale.covering(at, time, margin=0), "Relative to its average. The last step holds for all later times."
    return Curve(title, at, middle, low, high, x, y, guides=(0.0,), note=note)


def _maps(result: Result, effect: SharedEffect, values: Floats, unit: Unit) -> Iterator[Chart]:
    from fedinla.report import maps

    (first, *over), graph = effect.latent.axes, result.study.effects[effect.name].graph
    times = _spaced(len(values), _MOST_PANELS)
    if isinstance(first, MeshAxis):
        paint = maps.mesh_painter(first.mesh, _MESH_PIXELS[bool(over)])
        sides = ("km east", "km north") if first.centre else first.columns
        box = zip(sides, first.mesh.vertices.min(axis=0), first.mesh.vertices.max(axis=0), strict=True)
        note = "The whole mesh: {}.".format(
            ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in box)
        )
        if first.centre:
            note += " They count from longitude {:g}°, latitude {:g}°.".format(*first.centre)
    else:
        paint, note = maps.area_painter(graph.outlines if graph else (), _AREA_PIXELS[bool(over)]), ""
    if len(times) < len(values):
        note += f" {len(times)} of {len(values):,} times are shown."
    names = [f"{over[0].columns[0]} {over[0].labels[time]}" if over else "" for time in times]
    means, sds, reach = values[times, :, 0], values[times, :, 1], np.abs(values[times, :, 0]).max()
    of_values = f"log {unit.name}" if unit.as_ratio else unit.name
    for title, shown, ends, colours in (
        ("Posterior mean", means, np.array([-reach, reach]), maps.DIVERGING),
        ("Posterior sd", sds, sds, maps.SEQUENTIAL),
    ):
        panels = [(name, paint(own)) for name, own in zip(names, shown, strict=True)]
        yield Maps(
            title, panels, Scale.covering(ends, of_values, margin=0), colours, note.strip() if shown is sds else ""
        )
    if not over and not isinstance(first, MeshAxis):
        yield level_charts("", first.labels, values[0], unit)[-1]
