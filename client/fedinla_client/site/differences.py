"""Whether subtracting an earlier study's sums from this one's would show a few people, or one site."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from fedinla_client.policy.particulars import Overlap
from fedinla_client.site.history import Cohort, Difference


class Concern(NamedTuple):
    """`why` is for the steward. `remedy` is for the analyst, so it has no count and names no other analyst's study.

    `counts` are the `count_name`s of the differences that are too small, if other sites' people may add to them.
    """

    why: str
    remedy: str
    counts: tuple[str, ...] = ()


class HeldError(Exception):
    """The total is too near to an earlier study's as well, or nobody checked, so the steward must decide."""


def count_name(study: str, difference: str) -> str:
    return f"{study} {difference}"


_FEW = "Its rows differ from an earlier study's by too few people. Give both studies the same `subset`."
_COMPLEMENT = (
    "Its rows and an earlier study's leave out or share too few people. "
    "Give both studies the same `subset`, or subsets that are exact opposites."
)
_ALIKE = "Its columns differ from an earlier study's in too few people. Give both studies the same terms and weights."
_ONE_SITE = "Its sites differ from an earlier study's by a single site. Give both studies the same sites."


def concerns(
    own: Cohort, earlier: Sequence[Cohort], differences: Mapping[str, Difference], min_cell: int
) -> list[Concern]:
    """`differences` are this site's or the total's, with a cap of at least `min_cell` and at least 1."""
    twins = [each for each in earlier if not differences[each.study].taken and set(each.sites) == set(own.sites)]
    found: list[Concern] = []
    for each in earlier:
        # A study on the same rows has shown that difference already, in the columns that it read. That does not hold
        # if it took the other sites' rows to make up for it, since those may not be the same in this study.
        shared = set(own.columns) & set(each.columns)
        if each.leans or not any(shared <= set(twin.columns) and not twin.leans for twin in twins):
            found += _against(own, each, differences[each.study], min_cell)
    return found


def overlap(own: Cohort, earlier: Cohort, difference: Difference, min_cell: int) -> Overlap:
    if not difference.taken:
        rows = "The same rows"
    elif difference.taken < min_cell:
        rows = f"The same rows, but for fewer than {min_cell} people"
    else:
        rows = f"Rows that differ by {min_cell} or more people"
    title = json.loads(earlier.terms or "{}").get("title", "")
    shared = tuple(column for column in own.columns if column in earlier.columns and column != own.person)
    return Overlap(study=earlier.study, title=title, columns=shared, rows=rows)


def of_columns(earlier: Cohort, min_cell: int) -> Concern:
    """The other sites cannot make up for it, since they do not know which combination of the columns it is."""
    why = f"Its columns, beside those of study {earlier.study}, single out fewer than {min_cell} people."
    return Concern(f"{why} Subtraction would show their values.", _ALIKE)


def _against(own: Cohort, earlier: Cohort, difference: Difference, min_cell: int) -> Iterator[Concern]:
    few, study = f"fewer than {min_cell} people", f"study {earlier.study}"
    if 0 < difference.taken < min_cell:
        why = f"Its rows differ from those of {study} by {few}. Subtraction would show their values."
        yield Concern(why, _FEW, (count_name(earlier.study, "taken"),))
    elif 0 < min(difference.excluded, difference.rest) < min_cell:
        shows = "Subtracting both from a study of all the rows would show their values."
        counts = (count_name(earlier.study, "excluded"), count_name(earlier.study, "rest"))
        yield Concern(f"Its rows are the complement of those of {study}, but for {few}. {shows}", _COMPLEMENT, counts)
    if difference.taken < max(min_cell, 1) and len(odd := set(own.sites) ^ set(earlier.sites)) == 1:
        shows = "Subtraction would show that site's own sums."
        yield Concern(f"Its sites differ from those of {study} by '{odd.pop()}' alone. {shows}", _ONE_SITE)
