"""A table as a private study uses it. What a row becomes depends on no other person's, and no row raises an error."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul

import numpy as np

from fedinla.arrays import Bools, Floats, Ints
from fedinla.errors import InputError
from fedinla.families.response import Response
from fedinla.local.frame import Frame
from fedinla.local.noisy.assumptions import unmet_assumptions
from fedinla.model.coding import Part
from fedinla.model.declared import declared_plan, numeric_parts, response_range
from fedinla.model.fixed import FixedEffects
from fedinla.study import Study
from fedinla.study.expression import Expression
from fedinla.study.formula import SITE
from fedinla.study.privacy import Privacy
from fedinla.study.private_scope import area_indices
from fedinla.tables import Labels, Table
from fedinla.tables.by_row import RowTable


@dataclass(frozen=True)
class BoundedRows:
    """The n rows that take part.

    design:    (p, n), the standardised columns of a regression.
    area:      for a map, each one's row in the public table.
    clamped:   those of which a value lay outside its range.
    described: each column of [describe]: numbers, or places among its levels. A gap is NaN.
    notes:     the lines of the file that were left out or changed, or may be outside the guarantee, by the cause.
               They stay at the site.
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
    domain, length = study.domain, len(table)
    numbers, labels, faults = _read(study, table)
    clamped = {name: np.clip(values, *domain.ranges[name]) for name, values in numbers.items()}
    as_read, frame = (_RowWise(_Declared(table, each, labels), domain.factors) for each in (numbers, clamped))

    is_eligible = np.ones(length, dtype=bool)
    if study.condition:  # of the values as they are, or a child would be clamped into a study of adults
        condition = as_read.numbers(study.condition)
        is_eligible, faults[f"'{study.condition}' has no value"] = condition != 0, ~np.isfinite(condition)
    y, offset, design = np.zeros(length), np.zeros(length), np.zeros((0, length))
    area: Ints = np.zeros(length, dtype=int)
    if study.has_model:
        response, family = study.terms.response, study.distribution
        y = np.clip(frame.numbers(response), *response_range(study))
        # A count of −1 is a code or an error, and no 0.
        is_valid = family.valid(response_of(study, (as_read if family.counts else frame).numbers(response)))
        faults[f"'{response}' is missing or not {family.support}"] = ~(is_valid & np.isfinite(y))
    if study.privacy.areas:
        area = _areas(study.privacy.areas, area_indices(study.effects), labels)
        faults["the area is not in the public table"] = area < 0
    elif study.has_model:
        offset, design = _predictors(study, frame, sites, faults)

    is_used, notes = _used(study.privacy, table, is_eligible, faults)
    moved = {name: is_used & (np.abs(clamped[name] - numbers[name]) > 0) for name in numbers}
    notes |= {f"clamped to the range of '{name}'": rows for name, rows in moved.items()}
    notes |= unmet_assumptions(table, study.privacy.person, is_used)
    described = study.describe.names if study.describe else ()
    return BoundedRows(
        y[is_used],
        offset[is_used],
        np.ascontiguousarray(design[:, is_used]),
        area[is_used],
        np.logical_or.reduce([np.zeros(length, dtype=bool), *moved.values()])[is_used],
        {name: _described(name, frame, study, sites)[is_used] for name in described},
        {cause: table.lines[rows] for cause, rows in notes.items() if rows.any()},
    )


def _predictors(study: Study, frame: Frame, sites: Sequence[str], faults: dict[str, Bools]) -> tuple[Floats, Floats]:
    """The offset and the design, adding to `faults`. `fedinla.local.columns` would raise for a value that overflows."""
    plan, ones = declared_plan(study, sites), frame.numbers(Expression("number", "1"))
    found = {each: frame.numbers(each) for each in study.terms.offsets}
    offset, parts = sum(found.values(), 0 * ones), dict[Part, Floats]()
    for variable in study.terms.variables:
        if levels := plan.factors.get(str(variable)):
            found[variable] = _places(frame.labels(variable), levels)
            parts |= {(variable, level): found[variable] == place for place, level in enumerate(levels)}
        else:
            found[variable] = frame.numbers(variable.operand)
            parts |= numeric_parts(variable, plan, np.nan_to_num(found[variable]))
    faults |= {f"'{each}' has no value": ~np.isfinite(values) for each, values in found.items()}
    fixed = FixedEffects(study, plan)
    columns = np.array([reduce(mul, (parts[part] for part in column.parts), ones) for column in fixed.columns])
    return offset, (columns - fixed.centre[:, None]) / fixed.scale[:, None]


def _areas(table: Mapping[str, Sequence[str]], indices: Sequence[str], labels: Mapping[str, Labels]) -> Ints:
    place = {key: row for row, key in enumerate(zip(*(table[name] for name in indices), strict=True))}
    own = (np.array([*labels[name].names, ""], dtype=object)[labels[name].codes] for name in indices)
    return np.array([place.get(key, -1) for key in zip(*own, strict=True)], dtype=np.int64)


def _used(
    privacy: Privacy, table: RowTable, is_used: Bools, faults: Mapping[str, Bools]
) -> tuple[Bools, dict[str, Bools]]:
    """The eligible rows that are used, and the others by their first cause."""
    notes = {}
    people = table.read_identifiers(privacy.person) if privacy.person else None
    if people is not None:
        faults = {**faults, f"'{privacy.person}' has no value": people.codes < 0}
    for cause, is_faulty in faults.items():
        notes[f"left out because {cause}"], is_used = is_used & is_faulty, is_used & ~is_faulty
    is_surplus = np.zeros(len(table), dtype=bool)
    if people is not None:
        is_surplus[is_used] = _surplus(privacy.most_rows, people.codes[is_used], people.names)
    return is_used & ~is_surplus, notes | {"left out because the person has more than most_rows": is_surplus}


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


def _surplus(most: int, people: Ints, identifiers: Sequence[str]) -> Bools:
    """All but `most` of each person's rows, which are evenly spaced from a start that the identifier's hash gives.

    Each of a person's rows is then as likely to be kept. The first ones would bias a fit to rows sorted by outcome.
    """
    hashes = (hashlib.sha256(ascii(each).encode()).digest()[:4] for each in identifiers)
    starts, counts = np.frombuffer(b"".join(hashes), dtype="<u4"), np.bincount(people)
    order, ranks = np.argsort(people, kind="stable"), np.zeros(len(people), dtype=np.int64)
    ranks[order] = np.arange(len(people)) - (counts.cumsum() - counts)[people[order]]
    return (ranks + starts[people]) * most % counts[people] >= most


def _described(name: str, frame: Frame, study: Study, sites: Sequence[str]) -> Floats:
    column = Expression("column", name)
    if name != SITE and name not in study.domain.levels:
        return frame.numbers(column)
    return _places(frame.labels(column), study.domain.levels_among(sites)[name])


def _places(labels: Labels, levels: Sequence[str]) -> Floats:
    """NaN for a gap or another label."""
    place = {level: float(j) for j, level in enumerate(levels)}
    return np.array([*(place.get(name, np.nan) for name in labels.names), np.nan])[labels.codes]
