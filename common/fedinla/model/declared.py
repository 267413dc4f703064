"""The plan of a study with [privacy], which has no set-up rounds. Both ends derive it from the declared ranges.

A column's mean and sd are taken to be those of a uniform distribution on its range.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fedinla.arrays import Floats
from fedinla.errors import InputError
from fedinla.model.coding import Part, fixed_columns
from fedinla.model.standardisation import with_bases
from fedinla.model.transforms import transform_of, transformed
from fedinla.plan import Moments, Plan, Transform
from fedinla.study import Study
from fedinla.study.expression import TRANSFORMS, Expression
from fedinla.study.factors import stated_levels
from fedinla.study.formula import SITE
from fedinla.study.ranges import Range, product_range, range_of

_LARGEST = 1e50
_GRID = 1001  # points at which a spline's range is sought


def declared_levels(study: Study, sites: Sequence[str]) -> Plan:
    """As much of the plan as names the coefficients."""
    levels = study.domain.levels_among(sites)
    factors = {
        str(each): stated_levels(each, levels) or ()
        for each in study.terms.variables
        if each.is_factor or (each.is_column and each.token in (SITE, *study.domain.factors))
    }
    return Plan(sites=tuple(sorted(sites)), factors=factors, format=2)


def declared_plan(study: Study, sites: Sequence[str]) -> Plan:
    """Of a regression, or of a description alone."""
    domain, variables = study.domain, study.terms.variables
    drawn = {  # a polynomial's knots only say where its curve is drawn
        str(each): Transform(knots=tuple(np.linspace(*range_of(each.operand, domain.ranges), 3)))
        for each in variables
        if each.operator == "poly"
    }
    plan = declared_levels(study, sites).model_copy(update={"transforms": drawn})

    def of_part(part: Part) -> Range:
        variable, _ = part
        if str(variable) in plan.factors:
            return 0.0, 1.0
        ends = range_of(variable.operand, domain.ranges)
        values = numeric_parts(variable, plan, np.linspace(*ends, _GRID))[part]
        return float(values.min()), float(values.max())

    with np.errstate(all="ignore"):
        ranges = {each.name: product_range(map(of_part, each.parts)) for each in fixed_columns(study, plan)}
    for name in (name for name, ends in ranges.items() if not np.abs(ends).max() < _LARGEST):
        raise InputError(f"Over the declared ranges, '{name}' is too large to compute. Give its columns larger units.")
    columns = {name: uniform(ends) for name, ends in ranges.items()}
    predictor = uniform(response_range(study)) if study.distribution.has_units else Moments(mean=0.0, sd=1.0)
    plan = plan.model_copy(update={"columns": columns, "predictors": {"": predictor}})
    return plan if study.terms.fixed.intercept else _without_intercept(study, plan)


def _without_intercept(study: Study, plan: Plan) -> Plan:
    """The first factor's levels take the intercept's place, as equally likely. A basis lets the prior see that."""
    columns = fixed_columns(study, plan)
    factors = [
        each.parts[0][0] if len(each.parts) == 1 and str(each.parts[0][0]) in plan.factors else None for each in columns
    ]
    first = next(filter(None, factors), None)
    shares = np.array([first is not None and each == first for each in factors]) / max(factors.count(first), 1)
    covariance = np.diag(np.where(shares, shares, [each.sd**2 for each in plan.columns.values()])) - np.outer(
        shares, shares
    )
    levels = {
        each.name: Moments(mean=p, sd=math.sqrt(p * (1 - p))) for each, p in zip(columns, shares, strict=True) if p
    }
    return with_bases(study, plan.model_copy(update={"columns": plan.columns | levels}), covariance)


def numeric_parts(variable: Expression, plan: Plan, x: Floats) -> dict[Part, Floats]:
    """The columns of a variable that is no factor, from the values of its operand."""
    basis = transformed(variable, transform_of(variable, plan), x).T if variable.operator in TRANSFORMS else x[None]
    return {(variable, None): basis[0]} | {(variable, str(number)): each for number, each in enumerate(basis, 1)}


def uniform(ends: Range) -> Moments:
    return Moments(mean=(ends[0] + ends[1]) / 2, sd=(ends[1] - ends[0]) / math.sqrt(12))


def response_range(study: Study) -> Range:
    """A count starts at 0, so that it can be summed without the number of rows."""
    low, high = range_of(study.terms.response, study.domain.ranges)
    return (
        (0.0, 1.0) if study.distribution.binary else (0.0, max(high, 1.0)) if study.distribution.counts else (low, high)
    )


def offset_range(study: Study) -> Range:
    ranges = [range_of(each, study.domain.ranges) for each in study.terms.offsets]
    return sum(low for low, _ in ranges), sum(high for _, high in ranges)


@dataclass(frozen=True)
class TableLayout:
    """The sums behind [describe]: a row for each of the `groups`, and a last one for the rows without a group.

    A row has the number of rows, and then the `places` of each variable. A factor has a count for each of its `levels`.
    A number is rescaled from its range to t in [0, 1], and has the sums of t and of 1 − t.
    """

    groups: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]]
    places: Mapping[str, slice]

    @classmethod
    def of(cls, study: Study, sites: Sequence[str]) -> Self:
        assert study.describe
        known, by = study.domain.levels_among(sites), study.describe.by
        levels = {name: known[name] for name in study.describe.variables if name in known}
        places, start = {}, 1
        for name in study.describe.variables:
            places[name] = slice(start, start := start + (len(levels[name]) if name in levels else 2))
        return cls(known[by] if by else (), levels, places)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.groups) + 1, max((each.stop for each in self.places.values()), default=1)

    @property
    def length(self) -> float:
        """The most that one row's vector can have."""
        return math.sqrt(1 + len(self.places))
