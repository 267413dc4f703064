"""The limits on people, cells and nodes, and which of them a study breaks at a site."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from fedinla.arrays import Ints
from fedinla.errors import InputError
from fedinla.local.disclosure.cells import CellTable, cell_tables, tabulate
from fedinla.local.disclosure.isolation import isolations
from fedinla.local.disclosure.margins import Key, margin_of
from fedinla.local.disclosure.risk_sets import RiskSets
from fedinla.local.disclosure.timing import few_stand_apart
from fedinla.local.disclosure.view import View
from fedinla.local.disclosure.weighted import COPY_STRIDE, as_people, weighted_isolations
from fedinla.local.people import UNKNOWN
from fedinla.local.rows import Rows
from fedinla.plan import Transform
from fedinla.questions.question import EVERY_CELL, Cells
from fedinla.study import Study
from fedinla.study.formula import LOG_TIME

_MOST_NAMED = 5  # tables in one refusal, or lines in one detail


class RowRules(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    min_rows: int = Field(default=10, ge=0, strict=True)
    min_cell: int = Field(default=3, ge=0, strict=True)
    min_node_rows: int | None = Field(default=None, ge=0, strict=True, description="By default, min_cell.")
    max_coefficients_per_row: float = Field(default=0.33, gt=0, strict=True)
    max_leverage: float = Field(default=0.98, gt=0, le=1, strict=True)
    frequency_columns: tuple[str, ...] = Field(default=(), description="Those that count different people.")

    @property
    def node_rule(self) -> tuple[str, int]:
        """The key that limits the rows behind a shared node, and its value."""
        return ("min_cell", self.min_cell) if self.min_node_rows is None else ("min_node_rows", self.min_node_rows)

    def counts_frequency(self, study: Study, rows: Rows) -> bool:
        """Whether a row is as many people as its frequency says. It cannot be if a column names its person."""
        return study.frequency in self.frequency_columns and not rows.people.column

    def limit_on(self, kind: Cells) -> tuple[str, int]:
        """The key that limits the people in a cell of this kind, and its value."""
        if Cells.NODES in kind and (kind == Cells.NODES or self.node_rule[1] < self.min_cell):
            return self.node_rule
        return "min_cell", self.min_cell

    def limited(self, exposed: Cells) -> Cells:
        """Without the kinds that no limit applies to, which need not be counted."""
        if self.min_cell <= 1:
            exposed &= ~(Cells.PAIRS | Cells.LABELS)
        return exposed if self.node_rule[1] > 1 else exposed & ~Cells.NODES


class Breach(NamedTuple):
    """`rule` is a policy key. `what` and `remedies` quote only the study and may leave the site; `detail` may not.

    summed: what breaks the rule leaves only as part of a sum over the sites, in which others' rows may hide it.
    condition: the one in `total.check` that tests this very thing in that sum. Without it, the site must pass alone.
    """

    rule: str
    what: str
    detail: str = ""
    remedies: tuple[str, ...] = ()
    summed: bool = False
    condition: str = ""


def row_breaches(
    rules: RowRules,
    study: Study,
    rows: Rows,
    transforms: Mapping[str, Transform] | None = None,
    exposed: Cells = EVERY_CELL,
) -> list[Breach]:
    """Knots at pooled quantiles can be judged only once the plan has its `transforms`.

    `exposed` is what the study's questions declare.
    """
    if unknown := list(_unknown_people(rows)):
        return unknown
    trusted = rules.counts_frequency(study, rows)
    people = as_people(study, rows, trusted, max(rules.min_rows, rules.min_cell, rules.node_rule[1]))
    found = _of_people(rules, study, people, transforms, exposed)
    if study.frequency and not (trusted or rows.people.column):
        remedy = f"if '{study.frequency}' counts different people, the steward can list it under frequency_columns"
        return [each._replace(remedies=(*each.remedies, remedy)) for each in found]
    return found


def _of_people(
    rules: RowRules, study: Study, rows: Rows, transforms: Mapping[str, Transform] | None, exposed: Cells
) -> list[Breach]:
    found = list(_rare_labels(rules, rows))
    if not rows.count:  # its sums are all zero
        return found
    found += _few_excluded(rules, rows)
    view = View(study, rows, transforms or {})
    found += [*_of_rows(rules, view, exposed), *_few_timed_events(rules, view, rows)]
    if found or not view.likelihood.distribution.partial:
        return found
    # The set-up sums over all rows, but the fit only over those that are compared.
    risk_sets = RiskSets(study, rows)
    found += _of_risk_sets(rules, view, risk_sets)
    if not found and risk_sets.compared.any() and not risk_sets.compared.all():
        compared = view.rows.take(np.flatnonzero(risk_sets.compared))
        within = _of_rows(rules, View(study, compared, transforms or {}), exposed & ~Cells.LABELS)
        found += [each._replace(what=f"{each.what}, among the rows that are compared in a stratum") for each in within]
    return found


def small_cells(rules: RowRules, tables: Iterable[CellTable], noun: str, condition: str = "") -> Iterator[Breach]:
    """A table goes unnamed if it only divides one that has been named. `noun` is what the tables count."""
    named: list[set[str]] = []
    for table in tables:
        rule, least = rules.limit_on(table.kind)
        small = np.count_nonzero(table.people < least)
        if not small or any(parts <= set(table.parts) for parts in named):
            continue
        named.append(set(table.parts))
        smallest = int(table.people.argmin())
        detail = (
            f"the smallest cell of {table.name} has {table.people[smallest]}, first on line {table.line_of(smallest)}"
            f" ({small:,} of {len(table.people):,} have fewer than {least})"
        )
        if table.kind == Cells.LABELS:
            yield Breach(rule, f"one of {table.name} has too few {noun} to leave the site", detail, table.remedies)
        else:
            which = "one" if table.kind == Cells.NODES else "a cell"
            what = f"{which} of {table.name} has too few {noun}"
            yield Breach(rule, what, detail, table.remedies, summed=True, condition=condition)
        if len(named) == _MOST_NAMED:
            return


def _of_rows(rules: RowRules, view: View, exposed: Cells) -> list[Breach]:
    people, found = view.rows.people, list(_too_few_rows(rules, view))
    try:
        coefficients = view.coefficient_count()
    except InputError:
        # An id used as a factor is too wide to build, but that is the lesser of its faults.
        if found := found + list(small_cells(rules, cell_tables(view, exposed & Cells.TERMS), people.noun)):
            return found
        raise
    cells = list(small_cells(rules, cell_tables(view, rules.limited(exposed)), people.noun, "cells"))
    found += cells
    if coefficients > rules.max_coefficients_per_row * (count := people.count(view.rows.lines)):
        what = f"too many fixed coefficients for the site's {people.noun}"
        detail = f"{coefficients:,} coefficients for {count:,} {people.noun}"
        rule = "max_coefficients_per_row"
        found.append(Breach(rule, what, detail, ("use fewer terms",), summed=True, condition=rule))
    if rules.min_cell > 1 and rules.max_leverage < 1:
        # Nodes that are known or allowed to be thin would isolate their rows again here.
        with_nodes = not cells and rules.node_rule[1] >= rules.min_cell
        limits = rules.min_cell - 1, rules.max_leverage
        unweighted = isolations(view, *limits, with_nodes)
        condition = "max_leverage" if unweighted else ""
        for subject, isolated in unweighted or weighted_isolations(view, *limits):
            found.append(singled_out(view, subject, isolated)._replace(summed=True, condition=condition))
    return found


def singled_out(view: View, subject: str, isolated: list[int]) -> Breach:
    what = f"{subject} singles out too few {view.rows.people.noun}"
    return Breach("max_leverage", what, f"{subject}: line {_listed(view.rows.lines[isolated])}")


def _of_risk_sets(rules: RowRules, view: View, risk_sets: RiskSets) -> Iterator[Breach]:
    rows = view.rows
    if 0 < (events := rows.people.count(rows.lines[risk_sets.events])) < rules.min_cell:
        what = "too few events have another row in their stratum"
        yield Breach("min_cell", what, f"it has {events}", summed=True, condition="cells")
        return
    for name, events in {name: n for name, n in risk_sets.informing_events(view) if 0 < n < rules.min_cell}.items():
        what = f"'{name}' varies in the strata of too few events"
        yield Breach("min_cell", what, f"'{name}' does for {events}", summed=True, condition="cells")
    # The same study without such a split would differ from this one by just those rows.
    for variable in view.formula.strata:
        margin = margin_of(Cells.TERMS, f"strata({variable})", rows, [Key.of_labels(str(variable), rows)])
        if len(margin.cells) == 2 or not variable.is_column:
            yield from small_cells(rules, [tabulate(Cells.TERMS, [margin], rows.people)], rows.people.noun, "cells")


def _few_timed_events(rules: RowRules, view: View, rows: Rows) -> Iterator[Breach]:
    if view.likelihood.distribution.piecewise and view.formula.time_varying:
        events = rows.response["event"] > 0
        if few_stand_apart(rows.evaluate(LOG_TIME)[events], rows.people.on(rows.lines[events]), rules.min_cell):
            what = "with tt(...), the times of too few events stand apart from the others'"
            yield Breach("min_cell", what, summed=True)


def _unknown_people(rows: Rows) -> Iterator[Breach]:
    """The column's name is no part of the study, so it stays in the detail."""
    if len(lines := np.unique(rows.lines[rows.people.on(rows.lines) == UNKNOWN])):
        detail = rows.people.problem.rstrip(".") or f"'{rows.people.column}' is missing on line {_listed(lines)}"
        remedy = "the steward can complete that column, or name another for this data set under [person]"
        yield Breach("person", "the column that tells people apart is absent or incomplete", detail, (remedy,))


def _too_few_rows(rules: RowRules, view: View) -> Iterator[Breach]:
    rows = view.rows
    count = rows.people.count(rows.lines[view.likelihood.distribution.informative(rows.response)])
    if count < rules.min_rows:
        what = "too few people with complete rows" if rows.people.column else "too few complete rows"
        yield Breach(
            "min_rows", what, f"it has {count:,} and needs {rules.min_rows:,}", summed=True, condition="min_rows"
        )


def _rare_labels(rules: RowRules, rows: Rows) -> Iterator[Breach]:
    """The first round says whether the file has each label that a condition names, unless [factors] lists it."""
    rare = {column: label for (column, label), count in rows.selection.labels.items() if 0 < count < rules.min_cell}
    for column, label in rare.items():
        what = f"a label that the study compares with '{column}' has too few {rows.people.noun}"
        detail = f"{label!r} has {rows.selection.labels[column, label]}"
        yield Breach("min_cell", f"{what}; list the levels under [factors]", detail)


def _few_excluded(rules: RowRules, rows: Rows) -> Iterator[Breach]:
    """The same study with those rows in would differ from this one by just their values."""
    if 0 < rows.people.count(lines := rows.selection.excluded) < rules.min_cell:
        what = f"the subset, a weight of 0, or a term that is NA by design excludes so few {rows.people.noun}"
        detail = f"it excludes line {_listed(lines)}"
        yield Breach("min_cell", f"{what} that it singles them out", detail, summed=True, condition="cells")


def _listed(lines: Ints) -> str:
    return ", ".join(map(str, np.sort(lines % COPY_STRIDE)[:_MOST_NAMED])) + (
        " and more" if len(lines) > _MOST_NAMED else ""
    )
