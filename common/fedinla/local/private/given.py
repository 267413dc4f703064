"""A site's private nodes given the shared ones, as one Gaussian at one point, for either kind of likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fedinla.arrays import Floats
from fedinla.local.data import SiteData
from fedinla.local.expansion import Expansion
from fedinla.local.partial.expansion import PartialExpansion
from fedinla.local.private.levels import PerLevel

_MAX_STEPS, _TOLERANCE = 30, 1e-3  # of a predictor's variance


class Given(NamedTuple):
    """The q nodes have the `mean` (q,), which is NaN if it was not found, and it moves with x by `jacobian` (q, n).

    solve:    their covariance times (q, m).
    variance: of each fitted row's Z v, for any loadings.
    """

    mean: Floats
    jacobian: Floats
    solve: Callable[[Floats], Floats]
    variance: Callable[[PerLevel], Floats]


def variational(data: SiteData, theta: Floats, x: Floats, covariance: Floats) -> Expansion:
    """Smoothed by its own variance, so that its mode stands for the private nodes' mean. Σ is on the layout, (e,).

    Laplace's mode would not do: with one or two rows to a group, the outcomes there do not add up to those seen.
    """
    at = Expansion(data, theta[None], x[:, None])
    if data.model.quadratic:
        return at
    shared, variance = at.shared_variance(covariance[:, None]), np.zeros((1, 1))
    scale = data.likelihood.squared_scale(at.theta)
    for _ in range(_MAX_STEPS):
        target = shared + at.private_variance
        change = (target - variance) / (1 + np.maximum(target, variance) / scale / 16)
        if not (np.abs(change) / scale).max() > _TOLERANCE:
            break
        variance = variance + change
        at = Expansion(data, at.theta, at.x, smoothing=variance, start=at.v)
    return at


def of_pointwise(at: Expansion) -> Given:
    assert at.mode
    mode, ends = at.mode, np.cumsum([len(nodes) for nodes in at.mode.v])
    jacobian = np.zeros((ends[-1], at.data.model.size))
    nodes = np.concatenate([mode.levels.reach.nodes(rows) for rows in mode.levels.rows])
    np.add.at(jacobian, (np.arange(ends[-1])[:, None], nodes), np.concatenate(mode.jacobian)[:, :, 0])
    return Given(
        np.where(mode.found, np.concatenate(mode.v)[:, 0], np.nan),
        jacobian,
        lambda rhs: np.concatenate(mode.system.solve(np.split(rhs[:, :, None], ends[:-1])))[:, :, 0],
        lambda loadings: mode.system.variance(loadings)[:, 0],
    )


def of_partial(at: PartialExpansion) -> Given:
    """The variances are those given the baseline."""
    assert at.private
    mean = np.where(at.found, at.private.mean, np.nan)
    return Given(mean, at.data.on_nodes(at.jacobian), at.private.solve, at.private.row_variance)
