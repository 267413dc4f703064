"""The rules for private groups that have a nameless row of the curvature each.

That row is one site's own, whatever the masks do, so no other site's people can make up for a small cell in it. It is
judged as a shared node's would be. A steward who accepts thin nodes accepts thin crossings of a group with a node or
with the outcome, but the group and its crossings with the terms still need `min_cell`. The row also has the
group's sum of each column, so a group that is as large as a site must be is held to `max_leverage`, term by term.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from fedinla.local.disclosure.cells import CellTable, outcome_margins, tabulate, term_margins
from fedinla.local.disclosure.isolation import isolations_within
from fedinla.local.disclosure.margins import Key, margin_of
from fedinla.local.disclosure.rules import Breach, RowRules, singled_out, small_cells
from fedinla.local.disclosure.view import View
from fedinla.local.disclosure.weighted import as_people
from fedinla.local.rows import Rows
from fedinla.plan import Transform
from fedinla.questions.question import Cells
from fedinla.study import Study
from fedinla.study.formula import RandomTerm


def anonymous_breaches(
    rules: RowRules, study: Study, rows: Rows, transforms: Mapping[str, Transform], terms: Collection[str]
) -> list[Breach]:
    """If the private `terms` had such rows."""
    if not rows.count:
        return []
    least = max(rules.min_rows, rules.min_cell, rules.node_rule[1])
    view = View(study, as_people(study, rows, rules.counts_frequency(study, rows), least), transforms)
    random = [each for each in view.formula.random if each.name in terms]
    found = small_cells(rules, _tables(view, random), view.rows.people.noun)
    return [each._replace(summed=False) for each in found] or list(_isolations(rules, view, random))


def _isolations(rules: RowRules, view: View, terms: Sequence[RandomTerm]) -> Iterator[Breach]:
    """In a group of hardly more than `min_cell`, any column would single out a few."""
    if rules.min_cell <= 1 or rules.max_leverage >= 1:
        return
    for term in terms:
        codes = view.rows.groups(term.grouping)[0]
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        large = [rows for rows in groups if view.rows.people.count(view.rows.lines[rows]) >= rules.min_rows]
        for subject, isolated in isolations_within(view, large, rules.min_cell - 1, rules.max_leverage):
            breach = singled_out(view, f"in a group of '{term.name}', {subject}", isolated)
            yield breach._replace(remedies=(_remedy(term),))


def _remedy(term: RandomTerm) -> str:
    return f"merge the smallest groups of '{term.name}', or leave them out"


def _tables(view: View, terms: Sequence[RandomTerm]) -> Iterator[CellTable]:
    people, outcome = view.rows.people, outcome_margins(view)
    columns, nodes = term_margins(view), [each for each in view.node_margins() if len(each.cells)]
    for term in terms:
        keys = [Key.of_labels(column, view.rows) for column in term.grouping]
        groups = margin_of(Cells.TERMS, f"the groups of '{term.name}'", view.rows, keys, _remedy(term))
        yield tabulate(Cells.TERMS, [groups], people)
        for event in outcome:
            yield tabulate(Cells.NODES | Cells.TERMS, [groups, event], people)
        for other in (*columns, *nodes):
            yield tabulate(other.kind | Cells.PAIRS, [groups, other], people)
            if view.curvature_shows_outcome:
                yield from (tabulate(other.kind | Cells.PAIRS, [groups, other, each], people) for each in outcome)
