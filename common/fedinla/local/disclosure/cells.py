"""Counts of the people behind each entry that an answer exposes. The verdict on them is in `rules`.

With A the matrix of a model's columns and shared nodes, the sums show Aᵀ1, Aᵀy and AᵀWA. So they show the rows of each
cell of a term and of each node, of any one of these with a binary outcome, and of any two of these together.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, product

import numpy as np

from fedinla.arrays import Ints
from fedinla.local.disclosure.links import first_line, linked
from fedinla.local.disclosure.margins import ABSENT, Key, Margin, margin_of, two_valued
from fedinla.local.disclosure.view import View, term_name
from fedinla.local.people import People
from fedinla.local.setup import labelled_groupings
from fedinla.questions.question import EVERY_CELL, Cells
from fedinla.study.formula import SITE, RandomTerm

_ALLOW_THIN = "the steward can accept thin nodes and their crossings with min_node_rows = 1"


@dataclass(frozen=True)
class CellTable:
    """The cells of one table that have anyone in them at this site.

    kind:    what a question must declare to expose them.
    parts:   what is crossed, in the study's own words, such as ("'sex'", "the nodes of 'area'").
    axes:    each variable's name, and its labels at this site. The labels must not leave.
    cells:   (k, len(axes)), each cell's place among each axis' labels.
    people:  (k,), the number of people in each.
    remedies: what would make the cells larger, or keep them at the site.
    line_of: the first line of the file in the cell with that index.
    """

    kind: Cells
    parts: tuple[str, ...]
    axes: tuple[tuple[str, Sequence[str]], ...]
    cells: Ints
    people: Ints
    remedies: tuple[str, ...]
    line_of: Callable[[int], int]

    @property
    def name(self) -> str:
        return " by ".join(self.parts)

    def labels(self, index: int) -> tuple[str, ...]:
        return tuple(labels[code] for (_, labels), code in zip(self.axes, self.cells[index], strict=True))


def cell_tables(view: View, exposed: Cells = EVERY_CELL) -> Iterator[CellTable]:
    """One at a time, and each after the tables of its own parts. A table that repeats an earlier one is left out."""
    seen = set()
    nodes = [each for each in view.node_margins() if len(each.cells)] if Cells.NODES in exposed else []
    for kind, margins in _crossings(view, nodes):
        variables = frozenset(name for margin in margins for name, _ in margin.axes)
        identity = (Cells.LABELS in kind, variables, tuple(each.name for each in margins if Cells.NODES in each.kind))
        if kind in exposed and identity not in seen:
            seen.add(identity)
            yield tabulate(kind, margins, view.rows.people)
    # All of a site's rows are behind its own effect. Whoever reaches a late interval was in the earlier ones.
    private = [term for term in view.formula.random if term.private and term.grouping != (SITE,)]
    for term in private if Cells.PAIRS in exposed else ():
        for a, b in combinations_with_replacement([each for each in nodes if not each.split], 2):
            yield _links(a, b, term)


def tabulate(kind: Cells, margins: Sequence[Margin], people: People) -> CellTable:
    finest = max(margins, key=lambda margin: margin.split).rows
    sizes = [len(margin.cells) for margin in margins]
    codes = [margin.codes_for(finest) for margin in margins]

    def entries() -> tuple[Ints, Ints]:
        """The cell and the line of each row's place in the table."""
        cells, lines = [], []
        for indices in product(*(range(each.shape[1]) for each in codes)):
            if len(margins) > 1 and margins[0] is margins[1] and indices[0] >= indices[1]:
                continue
            columns = [each[:, index] for each, index in zip(codes, indices, strict=True)]
            present = np.logical_and.reduce([column != ABSENT for column in columns])
            cells.append(np.ravel_multi_index([column[present] for column in columns], sizes))
            lines.append(finest.lines[present])
        return np.concatenate(cells), np.concatenate(lines)

    def line_of(index: int) -> int:
        cells, lines = entries()
        return int(lines[cells == distinct[index]].min())

    distinct, counts = people.count_by(*entries())
    cells = [margin.cells[each] for margin, each in zip(margins, np.unravel_index(distinct, sizes), strict=True)]
    axes = tuple(axis for margin in margins for axis in margin.axes)
    remedies = tuple(margin.remedy for margin in margins if margin.remedy) + (_ALLOW_THIN,) * (Cells.NODES in kind)
    return CellTable(kind, tuple(margin.name for margin in margins), axes, np.hstack(cells), counts, remedies, line_of)


def _links(a: Margin, b: Margin, private: RandomTerm) -> CellTable:
    groups = a.rows.groups(private.grouping)[0]
    first, second, people = linked(a, b, groups)
    return CellTable(
        Cells.NODES | Cells.PAIRS,
        (a.name, f"{b.name} within a group of '{private.name}'"),
        a.axes + b.axes,
        np.hstack([a.cells[first], b.cells[second]]),
        people,
        (a.remedy, b.remedy, _ALLOW_THIN),
        lambda index: first_line(a, b, groups, first[index], second[index]),
    )


def term_margins(view: View) -> list[Margin]:
    """Of the terms that have factors or indicators. Weights with two values are one more."""
    of_weights = _margin(view, "the weights", two_valued("weight", view.sampling)) if np.ptp(view.sampling) else []
    return [each for term in view.terms for each in _margin(view, term_name(term), view.cell_keys(term))] + of_weights


def outcome_margins(view: View) -> list[Margin]:
    """One if the outcome is a label or has two values."""
    return _margin(view, *view.outcome)


def _margin(view: View, name: str, keys: Sequence[Key]) -> list[Margin]:
    mergeable = [f"'{key.name}'" for key in keys if len(key.labels) > 2]
    remedy = f"merge levels of {' or '.join(mergeable)}" if mergeable else ""
    return [margin_of(Cells.TERMS, f"'{name}'", view.rows, keys, remedy)] if keys else []


def _crossings(view: View, nodes: Sequence[Margin]) -> Iterator[tuple[Cells, tuple[Margin, ...]]]:
    outcome, terms = outcome_margins(view), term_margins(view)
    for each in (*outcome, *terms):
        yield each.kind, (each,)
    for columns in labelled_groupings(view.study, view.rows):
        name, keys = ":".join(columns), [Key.of_labels(column, view.rows) for column in columns]
        remedy = f"list the levels of '{name}' under [factors], so that no label leaves"
        yield Cells.LABELS, (margin_of(Cells.LABELS, f"the labels of '{name}'", view.rows, keys, remedy),)
    for each in nodes:
        yield each.kind, (each,)

    # The events in an interval of time are only a histogram of the outcome: nobody is known by the interval beforehand.
    # They do add up to the events of each stratum.
    stratum = view.study.stratum
    strata = _margin(view, str(stratum), [Key.of_labels(str(stratum), view.rows)]) if stratum else []
    for each, event in product((*terms, *strata, *(each for each in nodes if not each.split)), outcome):
        yield each.kind | event.kind, (each, event)
    if view.study.robust_key:  # the meat of the sandwich sums the covariates of each interval's events
        yield from ((each.kind | Cells.TERMS, (each, view.split_events())) for each in nodes if each.split)

    # A row on a mesh has several nodes, and the curvature has an entry for each two of them.
    of_nodes = ((a, b) for a, b in combinations_with_replacement(nodes, 2) if a is not b or a.codes.shape[1] > 1)
    for a, b in (*combinations(terms, 2), *product(nodes, terms), *of_nodes):
        kind = a.kind | b.kind | Cells.PAIRS
        yield kind, (a, b)
        if outcome and (view.curvature_shows_outcome or (view.study.robust_key and not (a.split or b.split))):
            yield kind, (a, b, *outcome)
