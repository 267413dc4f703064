"""The rules for private groups that have a nameless row of the curvature each.

That row is one site's own, whatever the masks do, so no other site's people can make up for a small cell in it. It is
judged as a shared node's would be. A steward who accepts thin nodes accepts thin crossings of a group with a node or
with the outcome, but the group and its crossings with the terms still need `min_cell`.
"""

from collections.abc import Collection, Iterator, Mapping

from fedinla.local.disclosure.cells import CellTable, outcome_margins, tabulate, term_margins
from fedinla.local.disclosure.margins import Key, margin_of
from fedinla.local.disclosure.rules import Breach, RowRules, small_cells
from fedinla.local.disclosure.view import View
from fedinla.local.disclosure.weighted import as_people
from fedinla.local.rows import Rows
from fedinla.plan import Transform
from fedinla.questions.question import Cells
from fedinla.study import Study


def anonymous_breaches(
    rules: RowRules, study: Study, rows: Rows, transforms: Mapping[str, Transform], terms: Collection[str]
) -> list[Breach]:
    """If the private `terms` had such rows."""
    if not rows.count:
        return []
    least = max(rules.min_rows, rules.min_cell, rules.node_rule[1])
    view = View(study, as_people(study, rows, rules.counts_frequency(study, rows), least), transforms)
    found = small_cells(rules, _tables(view, terms), view.rows.people.noun)
    return [each._replace(summed=False) for each in found]


def _tables(view: View, terms: Collection[str]) -> Iterator[CellTable]:
    people, outcome = view.rows.people, outcome_margins(view)
    columns, nodes = term_margins(view), [each for each in view.node_margins() if len(each.cells)]
    for term in (each for each in view.formula.random if each.name in terms):
        keys = [Key.of_labels(column, view.rows) for column in term.grouping]
        remedy = f"merge the smallest groups of '{term.name}', or leave them out"
        groups = margin_of(Cells.TERMS, f"the groups of '{term.name}'", view.rows, keys, remedy)
        yield tabulate(Cells.TERMS, [groups], people)
        for event in outcome:
            yield tabulate(Cells.NODES | Cells.TERMS, [groups, event], people)
        for other in (*columns, *nodes):
            yield tabulate(other.kind | Cells.PAIRS, [groups, other], people)
            if view.curvature_shows_outcome:
                yield from (tabulate(other.kind | Cells.PAIRS, [groups, other, each], people) for each in outcome)
