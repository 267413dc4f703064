"""The complete rows of one site's table, in the roles that the study gives its columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fedinla.arrays import Bools, Floats, Ints
from fedinla.errors import InputError
from fedinla.families.base import Family
from fedinla.families.response import Response
from fedinla.labels import joined_label
from fedinla.local.people import People
from fedinla.local.selection import Selection
from fedinla.local.weighting import Weighting
from fedinla.study.expression import Expression
from fedinla.study.formula import SITE
from fedinla.study.likelihood import Likelihood
from fedinla.tables import Labels, Table

_MOST_COPIES = 5_000_000  # that frequencies add to a partial likelihood


@dataclass(frozen=True)
class Rows:
    """Columns of equal length. A subject is a complete row of the file, of which its family may make several rows.

    lines:    where each row is in the file.
    subject:  each row's subject, as an index into `observed`.
    weight:   the multiplier of each row's log-likelihood: its frequency and, once `weighted`, its sampling weight.
    observed: the subjects' responses, as the file has them.
    derived:  the names of the `numbers` that the family has worked out.
    left_out: lines of the subset with a missing value, by the column or variable that lacks it.
    weighting: each subject's frequency, sampling weight and cluster.
    people:   who is on each line, for the site's policy.
    unsplit:  one row for each subject, even one who was never at risk. It is kept only for [describe].
    changes:  for each value of [standardise], the columns that it changes, on the subjects' lines.
    secret:   the site's key for the tags of its private groups. One owner's files need none.
    """

    site: str
    origin: str
    variant: str
    lines: Ints
    numbers: Mapping[str, Floats]
    labels: Mapping[str, Labels]
    response: Response
    subject: Ints
    weight: Floats
    observed: Response
    left_out: Mapping[str, Ints]
    weighting: Weighting
    left_out_count: int = 0
    derived: tuple[str, ...] = ()
    selection: Selection = field(default_factory=Selection)
    people: People = field(default_factory=People)
    unsplit: "Rows | None" = None
    changes: tuple["Rows", ...] = ()
    secret: bytes = field(default=b"", repr=False)

    @classmethod
    def of_table(
        cls, table: Table, variant: str, numbers: Mapping[str, Floats], labels: Mapping[str, Labels], kept: Ints
    ) -> "Rows":
        """The table's rows at `kept`, each a subject of weight 1. The response is still blank."""
        chosen = kept if len(kept) < len(table) else slice(None)
        ones = np.broadcast_to(1.0, len(kept))
        return cls(
            site=table.name,
            origin=table.origin,
            variant=variant,
            lines=table.lines[chosen],
            numbers={name: values[chosen] for name, values in numbers.items()},
            labels={name: Labels(each.codes[chosen], each.names) for name, each in labels.items()},
            response=Response(ones),
            subject=np.arange(len(kept)),
            weight=ones,
            observed=Response(ones),
            left_out={},
            weighting=Weighting.none(len(kept)),
        )

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def count(self) -> int:
        """Of the file's complete rows, each as often as its frequency says. So is `left_out_count`."""
        return round(self.weighting.frequency.sum())

    def weighted(self, unit: float) -> "Rows":
        """For the fit, in which a sampling weight of `unit` counts as one row. The set-up ignores them, as R does."""
        sampling = self.weighting.sampling
        return self if (sampling == unit).all() else replace(self, weight=self.weight * sampling[self.subject] / unit)

    def take(self, chosen: Ints) -> "Rows":
        return replace(
            self,
            lines=self.lines[chosen],
            numbers={name: values[chosen] for name, values in self.numbers.items()},
            labels={name: Labels(labels.codes[chosen], labels.names) for name, labels in self.labels.items()},
            response=self.response.take(chosen),
            subject=self.subject[chosen],
            weight=self.weight[chosen],
        )

    def by_subject(self) -> "Rows":
        """One row for each subject that has any, with its response as observed."""
        if self.response is self.observed:
            return self
        subjects, first = np.unique(self.subject, return_index=True)
        return replace(
            self.take(first), response=self.observed.take(subjects), weight=self.weighting.frequency[subjects]
        )

    def altered(self) -> Iterator["Rows"]:
        """The same rows at each value of [standardise]."""
        for change in self.changes:
            own = change.take(np.searchsorted(change.lines, self.lines))
            yield replace(self, numbers={**self.numbers, **own.numbers}, labels={**self.labels, **own.labels})

    def with_derived(self, derived: Mapping[str, Floats]) -> "Rows":
        return replace(self, numbers={**self.numbers, **derived}, derived=tuple(derived))

    def error(self, problem: str, offending: Bools | None = None) -> InputError:
        """`problem` may leave the site. Which rows have it may not."""
        lines = np.unique(self.lines[offending]) if offending is not None else self.lines[:0]
        detail = f"This concerns {len(lines):,} of the rows, first on line {lines[0]}." if len(lines) else ""
        return InputError(problem, detail).at_site(self.site, f", {self.origin}")

    def evaluate(self, expression: Expression) -> Floats:
        found = expression.evaluate(self.numbers) if expression.is_arithmetic else self.numbers[str(expression)]
        values = np.broadcast_to(found, len(self))
        unusable = ~(np.abs(values) < 1e100)
        if unusable.any():
            problem = f"'{expression}' is undefined or infinite in some rows, as the log of 0 is."
            raise self.error(f"{problem} Correct those rows, or change the formula.", unusable)
        return values

    def groups(self, columns: Sequence[str]) -> tuple[Ints, Ints]:
        """Each row's group, numbered from 0, and each group's first row."""
        return number_groups([self.labels[column].codes for column in columns], len(self))

    def group_labels(self, columns: Sequence[str], rows: Ints) -> list[str]:
        parts = [[self.labels[column].names[code] for code in self.labels[column].codes[rows]] for column in columns]
        # Shared groups are matched between sites by their labels. Private ones are only named by them.
        join = ":".join if SITE in columns or len(columns) == 1 else joined_label
        return list(map(join, zip(*parts, strict=True)))


def number_groups(keys: Sequence[Ints], length: int) -> tuple[Ints, Ints]:
    """As `Rows.groups`, for columns of small non-negative integers."""
    combined = np.zeros(length, dtype=np.int64)
    for key in keys:
        width = int(key.max(initial=0)) + 1
        if int(combined.max(initial=0)) * width > 2**61:
            combined = np.unique(combined, return_inverse=True)[1]
        combined = combined * width + key
    _, first, numbers = np.unique(combined, return_index=True, return_inverse=True)
    return numbers, first


def split_rows(rows: Rows, likelihood: Likelihood, family: Family) -> Rows:
    """From one row for each subject to the rows of the likelihood."""
    if family.partial and (rows.weight != 1).any():  # copies are tied with one another, which no weight expresses
        if rows.count > len(rows) + _MOST_COPIES:
            raise rows.error(f"the frequencies add over {_MOST_COPIES:,} rows, which a partial likelihood must repeat.")
        rows = rows.take(np.repeat(np.arange(len(rows)), rows.weight.astype(int)))
        rows = replace(rows, weight=np.ones(len(rows)))
    if not len(rows) or (split := family.split(rows.response)) is None:
        return rows
    if not len(split.subject):
        problem = f"no row tells anything about '{likelihood.terms.response}', as when every follow-up is 0."
        raise rows.error(f"{problem} Check that it is the right column, or leave this site out.")
    return replace(rows.take(split.subject), response=split.response).with_derived(split.derived)
