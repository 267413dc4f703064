"""A site's rows compiled for one model: design, likelihood and private levels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedinla.arrays import Ints
from fedinla.errors import InputError
from fedinla.local.design import Design
from fedinla.local.likelihood import Likelihood, Stretch
from fedinla.local.private.anonymous import AnonymousGroups
from fedinla.local.private.contained import check_contained
from fedinla.local.private.levels import Levels
from fedinla.local.rows import Rows, number_groups
from fedinla.model import Model

_MERGE_FROM_ROWS = 40
_WORTH_MERGING = 0.8  # the share of rows that are distinct


class SiteData:
    """`parts` are the rows of one site or, in a pooled fit, of all.

    Rows that share every predictor are merged where the family allows it, and labels only with their like. For each
    part, `originals` has the likelihood of its rows as they came and `design_rows` their places in the design.
    """

    def __init__(self, model: Model, parts: Sequence[Rows]) -> None:
        self.model, self.parts = model, parts
        for rows in parts:
            check_contained(model, rows)
        self.originals = [
            Stretch(model.families[rows.site], rows.response, rows.weight if (rows.weight != 1).any() else None)
            for rows in parts
        ]
        merged = [_merge(model, rows, original) for rows, original in zip(parts, self.originals, strict=True)]
        distinct = [rows for rows, _, _ in merged]
        starts = np.cumsum([0] + [len(rows) for rows in distinct])
        self.design_rows = [start + indices for start, (_, _, indices) in zip(starts, merged, strict=False)]
        try:
            self.design = Design(model, distinct)
        except InputError:
            Design(model, parts)  # the same error, counting rows and not distinct rows
            raise
        self.likelihood = Likelihood([stretch for _, stretch, _ in merged], self.originals)
        self.levels = Levels(model, distinct, self.design) if model.private else None
        self.anonymous = (
            AnonymousGroups(self.levels, distinct, self.design) if self.levels and model.anonymous else None
        )

    @property
    def width(self) -> int:
        """How many numbers the largest working arrays have for each row or private group."""
        levels = self.anonymous.inner if self.anonymous else self.levels
        return levels.reach.width if levels else self.model.fixed.size


def _merge(model: Model, rows: Rows, original: Stretch) -> tuple[Rows, Stretch, Ints]:
    unmerged = rows, original, np.arange(len(rows))
    family = original.owner.family
    if len(rows) < _MERGE_FROM_ROWS or not (family.collapsible or family.labelled):
        return unmerged
    levels = [rows.response.y.astype(int)] * family.labelled
    indices, first = number_groups([*(labels.codes for labels in rows.labels.values()), *levels], len(rows))
    for values in (*rows.numbers.values(), *rows.response.columns.values()):
        if len(first) <= _WORTH_MERGING * len(rows) and values.min() < values.max():
            indices, first = number_groups([indices, np.searchsorted(np.unique(values), values)], len(rows))
    if len(first) > _WORTH_MERGING * len(rows):
        return unmerged
    weights, distinct = np.bincount(indices, rows.weight).astype(float), rows.take(first)
    response = distinct.response.having(np.bincount(indices, rows.weight * rows.response.y) / weights)
    return distinct, replace(original, response=response, weights=weights), indices
