"""A table as a private study uses it. What a row becomes depends on no other person's, and no row raises an error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fedinla.arrays import Bools, Floats, Ints
from fedinla.errors import InputError
from fedinla.families.response import Response
from fedinla.local.columns import column_values
from fedinla.local.frame import Frame
from fedinla.local.rows import Rows
from fedinla.model.declared import declared_plan, response_range
from fedinla.model.fixed import FixedEffects
from fedinla.study import Study
from fedinla.study.expression import Expression
from fedinla.study.formula import SITE
from fedinla.study.private_scope import area_indices
from fedinla.tables import Labels, Table
from fedinla.tables.by_row import RowTable

_LARGEST = 1e100  # as `Rows.evaluate` allows


@dataclass(frozen=True)
class BoundedRows:
    """The n rows that take part.

    design:    (p, n), the standardised columns of a regression.
    area:      for a map, each one's row in the public table.
    clamped:   those of which a value lay outside its range.
    described: each column of [describe]: numbers, or places among its levels. A gap is NaN.
    notes:     the lines of the file that were left out or changed, by the cause. They stay at the site.
    """

    y: Floats
    offset: Floats
    design: Floats
    area: Ints
    clamped: Bools
    described: Mapping[str, Floats]
    notes: Mapping[str, Ints]


class _Declared(Table):
    """Columns that have been read, as `Frame` asks for them."""

    def __init__(self, table: Table, numbers: Mapping[str, Floats], labels: Mapping[str, Labels]) -> None:
        self.name, self.origin, self.lines = table.name, table.origin, table.lines
        self._numbers, self._labels = numbers, labels

    def numbers(self, column: str) -> Floats:
        if column not in self._numbers:
            raise InputError(f"The study uses '{column}' as a number, but declares labels for it. Correct one of them.")
        return self._numbers[column]

    def labels(self, column: str, declared: Sequence[str] = ()) -> Labels:
        if column not in self._labels:
            raise InputError(f"The study uses '{column}' as labels, but declares a range for it. Give it values.")
        return self._labels[column]


class _RowWise(Frame):
    """Without the checks that look at a whole column."""

    def holds_labels(self, column: str) -> bool:
        return column == SITE or column in self._declared

    def _check_dates(self, node: Expression, operand: Expression) -> None: ...

    def _check_days(self, node: Expression, column: Expression, number: Expression) -> None: ...

    def _check_spelling(self, expression: Expression) -> None: ...


def bounded_rows(study: Study, table: RowTable, sites: Sequence[str]) -> BoundedRows:
    assert study.privacy
    domain, terms, privacy, length = study.domain, study.terms, study.privacy, len(table)
    numbers, labels, faults = _read(study, table)
    clamped = {name: np.clip(values, *domain.ranges[name]) for name, values in numbers.items()}
    # The subset sees values as they are, or a child would be clamped into a study of adults.
    as_read, frame = (_RowWise(_Declared(table, each, labels), domain.factors) for each in (numbers, clamped))
    is_eligible = np.ones(length, dtype=bool)
    if study.condition:
        condition = as_read.numbers(study.condition)
        is_eligible, faults[f"'{study.condition}' has no value"] = condition != 0, ~np.isfinite(condition)

    y, offset, area = np.zeros(length), np.zeros(length), np.zeros(length, dtype=np.int64)
    if study.has_model:
        y = np.clip(frame.numbers(terms.response), *response_range(study))
        # A count of −1 is a code or an error, and no 0.
        observed = (as_read if study.distribution.counts else frame).numbers(terms.response)
        is_valid = study.distribution.valid(response_of(study, observed))
        faults[f"'{terms.response}' is missing or not {study.distribution.support}"] = ~(is_valid & np.isfinite(y))
    predictors: tuple[dict[str, Floats], dict[str, Labels]] = {}, {}
    if privacy.areas:
        indices = area_indices(study.effects)
        place = {key: row for row, key in enumerate(zip(*(privacy.areas[name] for name in indices), strict=True))}
        own = ([(*labels[name].names, "")[code] for code in labels[name].codes.tolist()] for name in indices)
        area = np.array([place.get(key, -1) for key in zip(*own, strict=True)], dtype=np.int64)
        faults["the area is not in the public table"] = area < 0
    else:
        plan = declared_plan(study, sites)
        predictors = frame.read(terms.variables, plan.factors)
        for name, each in predictors[1].items():
            is_level = np.array([*(label in plan.factors[name] for label in each.names), False])
            faults[f"'{name}' has no value"] = ~is_level[each.codes]
        operands = [each.operand for each in terms.variables if str(each) not in plan.factors]
        values = {each: frame.numbers(each) for each in (*operands, *terms.offsets)}
        faults |= {f"'{each}' has no value": ~(np.abs(found) < _LARGEST) for each, found in values.items()}
        offset = sum((np.nan_to_num(values[each], posinf=0, neginf=0) for each in terms.offsets), offset)

    people = table.read_identifiers(privacy.person).codes if privacy.person else np.arange(length)
    faults[f"'{privacy.person}' has no value"] = people < 0
    notes, is_used = {}, is_eligible
    for cause, is_faulty in faults.items():
        notes[f"left out because {cause}"], is_used = is_used & is_faulty, is_used & ~is_faulty
    is_surplus = _beyond(privacy.most_rows, np.where(is_used, people, -1)) & is_used
    notes["left out because the person has more than most_rows"] = is_surplus
    is_used = is_used & ~is_surplus
    moved = {name: is_used & (np.abs(clamped[name] - numbers[name]) > 0) for name in numbers}
    notes |= {f"clamped to the range of '{name}'": rows for name, rows in moved.items()}

    kept, design = np.flatnonzero(is_used), np.zeros((0, int(is_used.sum())))
    if study.has_model and not privacy.areas:
        fixed = FixedEffects(study, plan)
        columns = column_values(Rows.of_table(table, "", *predictors, kept), fixed.columns, plan)
        design = np.ascontiguousarray(((columns - fixed.centre) / fixed.scale).T)
    described = {
        name: _described(name, frame, study, sites)[kept] for name in (study.describe.names if study.describe else ())
    }
    any_moved = np.logical_or.reduce([np.zeros(length, dtype=bool), *moved.values()])
    lines = {cause: table.lines[rows] for cause, rows in notes.items() if rows.any()}
    return BoundedRows(y[kept], offset[kept], design, area[kept], any_moved[kept], described, lines)


def response_of(study: Study, y: Floats) -> Response:
    """With the defaults of the family's other columns, such as one trial."""
    return Response(y, {each.name: np.full(len(y), each.default) for each in study.distribution.columns})


def _read(study: Study, table: RowTable) -> tuple[dict[str, Floats], dict[str, Labels], dict[str, Bools]]:
    """Each declared column in every form that its declaration allows, and the rows that cannot be used, by cause."""
    domain, numbers, labels = study.domain, dict[str, Floats](), dict[str, Labels]()
    faults = {"the line has other cells than the header, or an open quote": table.unreadable}
    for name in study.bounded_columns:
        if levels := domain.levels.get(name):
            labels[name], is_unreadable = table.read_labels(name, levels)
            if name in domain.numbers:
                numbers[name] = np.array([*domain.numbers[name], np.nan])[labels[name].codes]
        else:
            numbers[name], is_unreadable = table.read_numbers(name)
        faults[f"'{name}' is not {'one of its declared values' if levels else 'a number'}"] = is_unreadable
    return numbers, labels, faults


def _beyond(most: int, people: Ints) -> Bools:
    """The rows after each person's first `most`."""
    order = np.argsort(people, kind="stable")
    is_beyond = np.zeros(len(people), dtype=bool)
    is_beyond[order[most:]] = people[order[most:]] == people[order[:-most]]
    return is_beyond


def _described(name: str, frame: Frame, study: Study, sites: Sequence[str]) -> Floats:
    column = Expression("column", name)
    if name != SITE and name not in study.domain.levels:
        return frame.numbers(column)
    found, levels = frame.labels(column), study.domain.levels_among(sites)[name]
    return np.array([*(levels.index(each) if each in levels else np.nan for each in found.names), np.nan])[found.codes]
