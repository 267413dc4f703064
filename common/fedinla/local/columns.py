"""Columns of design matrices, and the nodes of effects, from a site's rows."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

import numpy as np

from fedinla.arrays import Floats, Ints
from fedinla.effects.base import Axis, GridAxis, LabelAxis, MeshAxis
from fedinla.geometry.projection import are_degrees, project
from fedinla.labels import label_indices
from fedinla.local.rows import Rows
from fedinla.model.coding import Column
from fedinla.model.terms import SharedEffect
from fedinla.model.transforms import transform_of, transformed
from fedinla.plan import Plan
from fedinla.study import Study
from fedinla.study.expression import TRANSFORMS, Expression
from fedinla.study.formula import LOG_TIME

_label_indices = lru_cache(maxsize=8)(label_indices)  # the sites of one process place their rows on the same map


def each_column(rows: Rows, columns: Iterable[Column], plan: Plan) -> Iterator[Floats]:
    """In the data's own units, and one at a time. The fit, the set-up and the disclosure rules all read these."""
    variables: dict[Expression, Floats | Ints] = {}
    for column in columns:
        if column.variants and rows.variant not in column.variants:
            yield np.zeros(len(rows))
            continue
        values = np.ones(len(rows))
        for variable, level in column.parts:
            if variable not in variables:
                variables[variable] = _variable(rows, variable, plan)
            found = variables[variable]
            if variable == LOG_TIME and column.name in plan.transforms:
                values -= plan.transforms[column.name].centre
            with np.errstate(over="ignore", invalid="ignore"):
                if variable.operator in TRANSFORMS:
                    values *= found[:, int(level or 1) - 1]
                else:
                    values *= found if level is None else found == plan.factors[str(variable)].index(level)
        if len(column.parts) > 1 and not (finite := np.isfinite(values)).all():
            term = ":".join(str(variable) for variable, _ in column.parts)
            raise rows.error(f"'{term}' is too large to compute. Give its columns larger units.", ~finite)
        yield values


def column_values(rows: Rows, columns: Sequence[Column], plan: Plan) -> Floats:
    """(rows, columns), dense."""
    values = np.empty((len(columns), len(rows)))
    for index, column in enumerate(each_column(rows, columns, plan)):
        values[index] = column
    return values.T


def offsets(rows: Rows, study: Study) -> Floats:
    return sum((rows.evaluate(term) for term in study.likelihoods[rows.variant].terms.offsets), np.zeros(len(rows)))


def effect_nodes(rows: Rows, effect: SharedEffect, plan: Plan) -> tuple[Ints, Floats]:
    """The nodes of x that each row sees and their weights, both (rows, m)."""
    nodes, weights, stride = np.zeros((len(rows), 1), dtype=np.int64), np.ones((len(rows), 1)), 1
    steps = [(*_locate(rows, axis, effect.name), len(axis.labels)) for axis in effect.latent.axes]
    steps.append((np.arange(len(effect.columns))[None], column_values(rows, effect.columns, plan), 1))
    for indices, shares, length in steps:
        nodes = (nodes[:, :, None] + stride * indices[:, None]).reshape(len(rows), -1)
        weights = (weights[:, :, None] * shares[:, None]).reshape(len(rows), -1)
        stride *= length
    return effect.visible[nodes], weights


def _variable(rows: Rows, variable: Expression, plan: Plan) -> Floats | Ints:
    """Numbers, a transform's (rows, width) of them, or for a factor each row's place among the levels."""
    if variable.operator in TRANSFORMS:
        with np.errstate(over="ignore", invalid="ignore"):
            columns = transformed(variable, transform_of(variable, plan), rows.evaluate(variable.operand))
        if (unusable := ~(np.abs(columns).max(axis=1) < 1e100)).any():
            raise rows.error(f"'{variable}' is too large to compute. Give its columns larger units.", unusable)
        return columns
    name = str(variable)
    if variable.is_column and name not in (rows.labels if name in plan.factors else rows.numbers):
        here, elsewhere = ("numbers", "text") if name in plan.factors else ("text", "numbers")
        raise rows.error(
            f"the column '{name}' holds {here} here but {elsewhere} at other sites. "
            "Correct the file or, if it is a factor, list its levels under [factors]."
        )
    if name not in plan.factors:
        return rows.evaluate(variable)
    return _place_labels(rows, (name,), plan.factors[name], "a level of that factor")


def _place_labels(rows: Rows, columns: tuple[str, ...], known: tuple[str, ...], meaning: str) -> Ints:
    groups, first = rows.groups(columns)
    labels = rows.group_labels(columns, first)
    index_of = _label_indices(known)
    if not index_of.keys() >= set(labels):  # A map or a file that stores its codes as numbers has lost their zeros.
        index_of = _but_for_zeros(labels, known) | index_of
    indices = np.array([index_of.get(label, -1) for label in labels])
    if (indices < 0).any():
        error = rows.error(
            f"a label in '{':'.join(columns)}' is not {meaning}. Correct the file, or add the label to the study.",
            indices[groups] < 0,
        )
        unknown = ", ".join(repr(labels[index]) for index in np.flatnonzero(indices < 0)[:5])
        raise error.with_detail(f"Unknown: {unknown}. {error.detail}")
    return indices[groups]


def _but_for_zeros(labels: Sequence[str], known: Sequence[str]) -> dict[str, int]:
    """For each code in `labels`, the place of the only known one with the same digits after any leading zeros."""
    places = defaultdict(list)
    for place, code in enumerate(known):
        if code.isdecimal():
            places[code.lstrip("0")].append(place)
    return {label: found[0] for label in labels if label.isdecimal() and len(found := places[label.lstrip("0")]) == 1}


def _locate(rows: Rows, axis: Axis, effect: str) -> tuple[Ints, Floats]:
    if isinstance(axis, MeshAxis):
        return _locate_on_mesh(rows, axis, effect)
    if isinstance(axis, LabelAxis):
        indices = _place_labels(rows, axis.columns, axis.labels, f"an area or level of '{effect}'")
    else:
        indices = _locate_on_grid(rows, axis, effect)
    return indices[:, None], np.ones((1, 1))


def _locate_on_grid(rows: Rows, axis: GridAxis, effect: str) -> Ints:
    steps = len(axis.labels) - 1
    position = (rows.numbers[axis.columns[0]] - axis.low) * (steps / (axis.high - axis.low) if steps else 1.0)
    # Halves go up, since rounding them to even would give neighbouring bins different widths.
    nearest = np.floor(position + 0.5 + 1e-9)
    outside = np.abs(position - steps / 2) > steps / 2 + (0.5 if axis.binned else 0.0) + 1e-8
    if outside.any():
        raise rows.error(f"'{axis.columns[0]}' lies outside the range of '{effect}'. Widen its `range`.", outside)
    between = np.abs(position - nearest) > 1e-8
    if not axis.binned and between.any():
        raise rows.error(f"'{axis.columns[0]}' is not always a whole number. Give '{effect}' `bins`.", between)
    return np.clip(nearest, 0, steps).astype(int)


def _locate_on_mesh(rows: Rows, axis: MeshAxis, effect: str) -> tuple[Ints, Floats]:
    points = np.column_stack([rows.numbers[name] for name in axis.columns])
    if axis.centre:
        if not (valid := are_degrees(points)).all():
            raise rows.error(
                f"'{effect}' takes '{axis.columns[0]}' as longitude and '{axis.columns[1]}' as latitude, but some "
                "rows hold other numbers. Give both in decimal degrees.",
                ~valid,
            )
        points = project(points, axis.centre)
    corners, weights, inside = axis.mesh.locate(points)
    if not inside.all():
        raise rows.error(
            f"some rows lie outside the mesh of '{effect}'. "
            f"Check the order and units of '{axis.columns[0]}' and '{axis.columns[1]}', or enlarge the mesh.",
            ~inside,
        )
    return corners, weights
