"""The places where a study could isolate a few rows: one term, the response, the weights, or all columns together."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np
from scipy import sparse

from fedinla.arrays import Floats, Ints, Sparse
from fedinla.local.disclosure.leverage import NodeProjection, Span
from fedinla.local.disclosure.view import View, term_name

Candidates = Iterator[tuple[str, Span]]


def isolations(view: View, most: int, share: float, with_nodes: bool) -> list[tuple[str, list[int]]]:
    """What, in words, puts more than `share` of its sum of squares in at most `most` people, and their rows.

    Single parts are named if they can be. Failing that, the first combination is.
    """
    person = _persons(view, slice(None))
    found = list(_isolating(_parts(view), most, share, person))
    return found or list(islice(_isolating(_combinations(view, with_nodes), most, share, person), 1))


def isolations_within(view: View, groups: Sequence[Ints], most: int, share: float) -> Iterator[tuple[str, list[int]]]:
    """As `isolations`, for each term by itself in the rows of each group. A term is named once."""
    for term in (each for each in view.terms if len(view.cell_keys(each)) < len(each)):  # the others are just cells
        columns = list(view.columns([term]))
        for rows in groups:
            span = Span(chain([np.ones(len(rows))], (column[rows] - column[rows[0]] for column in columns)))
            if isolated := span.isolated(most, share, _persons(view, rows)):
                yield f"the term '{term_name(term)}'", list(rows[isolated])
                break


def _persons(view: View, rows: Ints | slice) -> Ints:
    return np.unique(view.rows.people.on(view.rows.lines[rows]), return_inverse=True)[1]


def _isolating(candidates: Candidates, most: int, share: float, person: Ints) -> Iterator[tuple[str, list[int]]]:
    for subject, span in candidates:
        if rows := span.isolated(most, share, person):
            yield subject, rows
        del span  # before the next is built


def _parts(view: View) -> Candidates:
    for term in view.terms:
        yield f"the term '{term_name(term)}'", Span(with_constant(view, view.columns([term])))
    if view.formula.offsets:
        yield "the offset", Span(with_constant(view, [view.offset]))


def _combinations(view: View, with_nodes: bool) -> Candidates:
    def design(*further: Floats) -> Iterator[Floats]:
        return with_constant(view, chain(view.columns(view.terms), further))

    response = view.rows.response
    nodes = _shared_nodes(view) if with_nodes else []
    yield "a combination of the model's columns", Span(design(view.offset), beside=_projection(nodes))

    family, named = view.likelihood.distribution, view.likelihood.response_columns
    outcome = response.y - view.offset if family.has_units else response.y
    yield "the response with the model's columns", Span(design(outcome))
    for key, complement in family.complements(response).items():
        if key in named:
            yield f"'{named[key]}' less the response", Span(with_constant(view, [complement]))

    if np.ptp(view.weights) > 0:
        root = np.sqrt(view.weights)
        weighted = _projection([sparse.diags_array(root) @ each for each in nodes])
        columns = (column * root for column in design())
        yield "the weight from the offset, trials or variances", Span(columns, beside=weighted)

    # Integrating out a private effect with a large variance leaves only what varies within its groups.
    for term in view.formula.random:
        if term.private and (groups := _projection([view.grouped(term, conditioned=True)])):
            yield f"a column's variation within the groups of '{term.name}'", Span(design(), less=groups)


def with_constant(view: View, columns: Iterable[Floats]) -> Iterator[Floats]:
    """The set-up counts rows and sums every column, so the constant is always in the span, as is any shift."""
    yield np.ones(len(view.rows))
    yield from (column - column[0] for column in columns)


def _shared_nodes(view: View) -> list[Sparse]:
    of_effects = [nodes for nodes, _ in view.effects.values()]
    return of_effects + [view.grouped(term, conditioned=True) for term in view.formula.random if not term.private]


def _projection(nodes: list[Sparse]) -> NodeProjection | None:
    return NodeProjection(sparse.hstack(nodes)) if any(each.count_nonzero() for each in nodes) else None
