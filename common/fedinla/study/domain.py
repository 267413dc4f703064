"""What a private study's columns may hold. The study alone says so, since nothing may be learnt from the rows."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

from fedinla.labels import TRUTH_VALUES, canonical_label, sort_labels
from fedinla.study.columns import ColumnSpec
from fedinla.study.factors import Levels
from fedinla.study.formula import SITE
from fedinla.study.likelihood import Likelihood
from fedinla.study.ranges import Range
from fedinla.study.standardise import as_number


@dataclass(frozen=True)
class Domain:
    """ranges:  of each column that can be read as numbers.
    levels:  of each column that may hold only these.
    numbers: what each of those levels counts as, where all are numbers or the column is a binary response.
    factors: the levels of the columns that are factors where they stand alone in a formula."""

    ranges: Mapping[str, Range]
    levels: Mapping[str, Levels]
    numbers: Mapping[str, tuple[float, ...]]
    factors: Mapping[str, Levels]

    @classmethod
    def of(cls, likelihood: Likelihood, declared: Mapping[str, ColumnSpec], indices: Mapping[str, Levels]) -> Self:
        """`indices` are a map's, as its public table has them."""
        levels = {name: sort_labels(spec.values) for name, spec in declared.items() if spec.values} | likelihood.factors
        levels |= {name: sort_labels(cells) for name, cells in indices.items()}
        numbers = {name: tuple(map(as_number, labels)) for name, labels in levels.items()}
        if binary := likelihood.binary_column:
            numbers[binary] = _events(levels.setdefault(binary, ("0", "1")), likelihood.event_label or "1")
        numbers = {name: each for name, each in numbers.items() if all(map(math.isfinite, each))}
        ranges = {name: spec.range for name, spec in declared.items() if spec.range and name not in levels}
        ranges |= {name: (min(each), max(each)) for name, each in numbers.items()}
        factors = {name: each for name, each in levels.items() if name in likelihood.factors or name not in numbers}
        return cls(ranges, levels, numbers, factors)

    def levels_among(self, sites: Iterable[str]) -> dict[str, Levels]:
        return {SITE: sort_labels(sites), **self.levels}


def _events(levels: Levels, event_label: str) -> tuple[float, ...]:
    """NaN unless just one of two levels is the event."""
    event, *meanings = (TRUTH_VALUES.get(label.casefold(), label) for label in (canonical_label(event_label), *levels))
    found = tuple(float(each == event) for each in meanings)
    return found if sorted(found) == [0, 1] else (math.nan,)
