"""A private map's model. Its design is public: one row for each area of the study's table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fedinla.arrays import Floats, Ints
from fedinla.errors import InputError
from fedinla.labels import label_indices, sort_labels
from fedinla.model.coding import fixed_columns
from fedinla.model.model import Model
from fedinla.model.standardisation import with_bases
from fedinla.plan import Moments, Plan
from fedinla.study import Study
from fedinla.study.expression import Expression
from fedinla.study.standardise import as_number


@dataclass(frozen=True)
class AreaDesign:
    """η = offset + Σ weights · x[nodes], with both (areas, m) and the coefficients first."""

    offset: Floats
    nodes: Ints
    weights: Floats

    @classmethod
    def of(cls, model: Model) -> Self:
        study, fixed = model.study, model.fixed
        values = fixed.standardised(_columns(study, model.plan))
        nodes = [np.full(len(values), j) for j in range(fixed.size)]
        for effect in model.effects:
            places = [_places(study, axis.columns[0], axis.labels, effect.name) for axis in effect.latent.axes]
            sizes = [len(axis.labels) for axis in effect.latent.axes]
            nodes.append(effect.visible[np.ravel_multi_index(places, sizes, order="F")])
        weights = np.column_stack([values, np.ones((len(values), len(model.effects)))])
        return cls(area_offsets(study), np.column_stack(nodes), weights)


def area_plan(study: Study, sites: Sequence[str]) -> Plan:
    table = _table(study)
    groups = {name: sort_labels(table[name]) for (name,) in study.shared_groupings}
    plan = Plan(sites=tuple(sorted(sites)), groups=groups, predictors={"": Moments(mean=0.0, sd=1.0)}, format=2)
    values = _columns(study, plan)
    centred = values - values.mean(axis=0)
    columns = {
        column.name: Moments(mean=own.mean(), sd=own.std() if np.ptp(own) else 0.0)
        for column, own in zip(fixed_columns(study, plan), values.T, strict=True)
    }
    plan = plan.model_copy(update={"columns": columns, "rows": len(values)})
    return with_bases(study, plan, centred.T @ centred / len(values))


def area_offsets(study: Study) -> Floats:
    return sum((_evaluated(study, each) for each in study.terms.offsets), _evaluated(study, Expression("number", "0")))


def _table(study: Study) -> dict[str, tuple[str, ...]]:
    assert study.privacy and study.privacy.areas
    return study.privacy.areas


def _evaluated(study: Study, expression: Expression) -> Floats:
    table = _table(study)
    numbers = {name: np.array([*map(as_number, table[name])]) for name in expression.columns}
    values = np.broadcast_to(expression.evaluate(numbers), len(next(iter(table.values()))))
    if not (is_usable := np.abs(values) < 1e50).all():
        raise InputError(
            f"In row {is_usable.argmin() + 1} of 'areas' under [privacy], '{expression}' is undefined or infinite, as "
            "the log of 0 is. Correct the row, or leave it out."
        )
    return values


def _columns(study: Study, plan: Plan) -> Floats:
    ones = _evaluated(study, Expression("number", "1"))
    factors = ([ones, *(_evaluated(study, each) for each, _ in column.parts)] for column in fixed_columns(study, plan))
    return np.array([np.prod(each, axis=0) for each in factors]).reshape(-1, len(ones)).T


def _places(study: Study, column: str, labels: Sequence[str], effect: str) -> Ints:
    index_of, cells = label_indices(labels), _table(study)[column]
    for cell in (each for each in cells if each not in index_of):
        raise InputError(
            f"'areas' under [privacy] has the {column} '{cell}', which [effects.{effect}] lacks. Correct it."
        )
    return np.array([index_of[cell] for cell in cells])
