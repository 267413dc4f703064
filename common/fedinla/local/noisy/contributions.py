"""What each row brings to each release, scaled to a length of at most 1.

A step, at the point β and for the whitening W: a row with the columns x, mean μ and curvature v has z = Wᵀx, and brings

    w (y − μ) z,    c w (1 − w) t,    mix · w v z zᵀ,        w = min(1, 1 / √(R² |z|² + (1 + c²) t²)),

where t = mix · v |z|², c is `SHORTFALL_WEIGHT`, and R is the largest |y − μ| that the response's range allows. The
weight w ignores y, so the first sum still has the expectation zero at the true β. The second tells its variance.

Only elementwise arithmetic is used. A matrix product may round a row differently according to where it stands, which a
chosen W could magnify, so that removing one row would move all the others.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fedinla.arrays import Floats
from fedinla.local.noisy.rows import BoundedRows, response_of
from fedinla.local.noisy.sums import Block, room_for_rounding
from fedinla.model.declared import TableLayout, offset_range, response_range
from fedinla.questions.noisy import COUNTS, RESIDUALS, SHORTFALL_WEIGHT, STEP, TABLE, TOTALS, TOTALS_WEIGHTS
from fedinla.questions.question import Arrays
from fedinla.study import Study
from fedinla.study.ranges import Range


class Asked(NamedTuple):
    study: Study
    sites: Sequence[str]
    rows: BoundedRows
    arrays: Arrays


def _totals(asked: Asked, some: slice) -> Block:
    study, rows = asked.study, asked.rows
    outcome, offsets = _rescaled(rows.y[some], response_range(study)), offset_range(study)
    offset = (
        np.exp(rows.offset[some] - offsets[1]) if study.distribution.counts else _rescaled(rows.offset[some], offsets)
    )
    vectors = np.array([outcome, 1 - outcome, rows.clamped[some], np.minimum(offset, 1)])
    return Block(vectors * np.array(TOTALS_WEIGHTS)[:, None])


def _step(asked: Asked, some: slice) -> Block:
    study, rows, mix = asked.study, asked.rows, asked.arrays["mix"][0]
    family, (low, high), y = study.distribution, response_range(study), rows.y[some]
    eta, theta = _predictor(asked, some), [np.zeros(1)] * len(family.hypers)
    mean, curvature = family.mean(eta, theta), family.kernel(response_of(study, y), eta, theta).curvature
    z = _combined(asked.arrays["whitening"][:, :, None], rows.design[:, some])
    squares = _combined(z, z)
    trace, residual = mix * curvature * squares, np.maximum(mean - low, high - mean)
    length = np.sqrt(residual * residual * squares + (1 + SHORTFALL_WEIGHT**2) * trace * trace)
    weight = np.minimum(1, room_for_rounding(len(z)) / length)
    shortfall = SHORTFALL_WEIGHT * weight * (1 - weight) * trace
    return Block(np.vstack([z * (weight * (y - mean)), shortfall]), z * np.sqrt(mix * weight * curvature))


def _residuals(asked: Asked, some: slice) -> Block:
    residuals = (asked.rows.y[some] - _predictor(asked, some)) / asked.arrays["cap"][0]
    return Block(np.minimum(residuals * residuals, 1)[None])


def _counts(asked: Asked, some: slice) -> Block:
    return Block(_rescaled(asked.rows.y[some], response_range(asked.study))[None], cells=asked.rows.area[some])


def _table(asked: Asked, some: slice) -> Block:
    study, rows, layout = asked.study, asked.rows, TableLayout.of(asked.study, asked.sites)
    assert study.describe
    vectors = np.ones((layout.shape[1], len(rows.y[some])))
    for name, place in layout.places.items():
        values = rows.described[name][some]
        if name in layout.levels:
            vectors[place] = values == np.arange(len(layout.levels[name]))[:, None]
        else:
            share = _rescaled(values, study.domain.ranges[name])
            vectors[place] = np.nan_to_num([share, 1 - share])
    groups = rows.described[study.describe.by][some] if study.describe.by else 0 * vectors[0]
    return Block(vectors / layout.length, cells=np.nan_to_num(groups, nan=len(layout.groups)).astype(np.int64))


def _predictor(asked: Asked, some: slice) -> Floats:
    return asked.rows.offset[some] + _combined(asked.arrays["point"], asked.rows.design[:, some])


def _combined(factors: Floats, rows: Floats) -> Floats:
    """Σⱼ factors[j] · rows[j], in that order."""
    total = factors[0] * rows[0]
    for factor, row in zip(factors[1:], rows[1:], strict=True):
        total += factor * row
    return total


def _rescaled(values: Floats, ends: Range) -> Floats:
    return (values - ends[0]) / (ends[1] - ends[0] or 1.0)


ANSWERS: Mapping[str, Callable[[Asked, slice], Block]] = {
    TOTALS: _totals,
    STEP: _step,
    RESIDUALS: _residuals,
    COUNTS: _counts,
    TABLE: _table,
}
