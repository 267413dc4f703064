"""[describe] under [privacy]: counts, percentages and means, each with the sd of its noise."""

import math
from collections.abc import Iterator

import numpy as np

from fedinla.arrays import Floats
from fedinla.methods.noisy.releases import Releases
from fedinla.model.declared import TableLayout
from fedinla.questions.noisy import TABLE
from fedinla.results import Table
from fedinla.results.descriptive import ALL, KEYS, NOISE, ROWS

_FEWEST_SDS = 5.0  # a ratio whose denominator is nearer to 0 than this is mostly noise, and is left out
_NOTE = (
    "Every figure has noise, whose sd follows it. Counts may therefore be negative, and need not add up. Percentages "
    "are of the rows with a value. A dash stands for a figure that would be mostly noise."
)


def noisy_table(releases: Releases) -> tuple[Table, int]:
    """With the noisy number of rows."""
    study, layout = releases.study, TableLayout.of(releases.study, releases.sites.names)
    assert study.describe
    answer = releases.ask(TABLE)
    sums = np.vstack([answer.sums.sum(axis=0), answer.sums[:-1]]).T * layout.length
    sd = answer.sd * layout.length * np.sqrt([len(answer.sums), *[1] * len(layout.groups)])

    def rows() -> Iterator[tuple[object, ...]]:
        yield from _with_noise(ROWS, "", "count", np.rint(sums[0]), sd)
        for name, place in layout.places.items():
            shares, sds = _shares(sums[place], sd)
            for j, level in enumerate(layout.levels.get(name, ())):
                yield from _with_noise(name, level, "count", np.rint(sums[place][j]), sd)
                yield from _with_noise(name, level, "percent", 100 * shares[j], 100 * sds[j])
            if name not in layout.levels:
                low, high = study.domain.ranges[name]
                yield from _with_noise(name, "", "mean", low + (high - low) * shares[0], (high - low) * sds[0])

    columns = (*KEYS, ALL, *(f"{study.describe.by}={group}" for group in layout.groups))
    return Table.of("Table 1", columns, rows(), _NOTE, len(KEYS)), max(round(sums[0, 0]), 0)


def _shares(parts: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Each of the noisy `parts` (k, groups) over their total, and its sd by the delta method."""
    total = parts.sum(axis=0)
    total = np.where(total > _FEWEST_SDS * sd * math.sqrt(len(parts)), total, np.nan)
    shares = np.clip(parts / total, 0, 1)
    return shares, sd * np.sqrt((1 - shares) ** 2 + (len(parts) - 1) * shares**2) / total


def _with_noise(name: str, level: str, statistic: str, values: Floats, sds: Floats) -> Iterator[tuple[object, ...]]:
    yield name, level, statistic, *values
    yield name, level, statistic + NOISE, *sds
