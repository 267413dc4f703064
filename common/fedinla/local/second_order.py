"""A site's share of the second-order term that Laplace's value of log p(θ, y) lacks.

With l‴ and l⁗ the rows' derivatives, C the covariance of their predictors and v its diagonal, the term is

    ⅛ Σᵢ l⁗ᵢ vᵢ²  +  ⅛ Σᵢⱼ l‴ᵢ vᵢ Cᵢⱼ vⱼ l‴ⱼ  +  1/12 Σᵢⱼ l‴ᵢ Cᵢⱼ³ l‴ⱼ.

The middle part is ½ tᵀΣt, where t = −½ ∂tr(Σ · curvature)/∂x. The last would need every pair of rows, at all sites.
It is taken over the pairs that share a node, which makes it 1/12 of the sum of the nodes' squared `skews`.

Shun, Z. and McCullagh, P. (1995). Laplace approximation of high dimensional integrals. Journal of the Royal
Statistical Society B 57, 749-760.
"""

import numpy as np

from fedinla.arrays import Floats
from fedinla.local.design import Design
from fedinla.local.expansion import Expansion
from fedinla.local.private.mode import PrivateMode

_ETA_STEP = 1e-3
# The series overshoots where a predictor is very uncertain, so a row with this variance counts by half.
_HALVING_VARIANCE = 16.0


def second_order(at: Expansion, covariance: Floats) -> dict[str, Floats]:
    """From Σ on the layout (e, K). `value` (K,) is all that needs no other site; "tilt" is t (K, n)."""
    model, likelihood, variance = at.data.model, at.data.likelihood, at.approximated_variance(covariance)
    squared_scale = likelihood.squared_scale(at.theta)
    damping, step = 1 / (1 + variance / (_HALVING_VARIANCE * squared_scale)), _ETA_STEP * np.sqrt(squared_scale)
    above, below = (likelihood.third(at.eta + each, at.theta) for each in (step, -step))
    value = ((above - below) / (2 * step) * (damping * variance) ** 2).sum(axis=0) / 8
    third = at.third * damping
    by_row, skews = third * variance / 2, np.zeros((len(at.theta), model.size))
    if at.mode is not None:
        value += _of_private_nodes(at.mode, third, by_row, variance)
    if model.effects:
        design = at.data.design
        for k, own in enumerate(at.own_covariances(covariance)):
            cubes = own_cubes(design, covariance[:, k], variance[:, k], own[:, : design.nodes.shape[1]])
            skews[k] = np.bincount(design.nodes.ravel(), (third[:, k, None] * cubes).ravel(), model.size)
    return {"value": value, "tilt": at.gather(by_row).T * model.node_units, "skews": skews}


def own_cubes(design: Design, covariance: Floats, variance: Floats, own: Floats) -> Floats:
    """(rows, m): of how far one sd of each of a row's `nodes` moves its predictor.

    From Σ (e,), v (rows,) and the predictor's `own` covariances with those nodes.
    """
    sds = np.sqrt(np.maximum(covariance[design.model.layout.diagonal], 1e-200))
    return _cubes(own / sds[design.nodes], variance[:, None], axis=1)


def _of_private_nodes(mode: PrivateMode, third: Floats, by_row: Floats, variance: Floats) -> Floats:
    levels, system = mode.levels, mode.system
    gradients = levels.gather(mode.loadings, by_row)
    value = np.sum(
        [
            (gradient * solved).sum(axis=0) / 2
            for gradient, solved in zip(gradients, system.solve(gradients), strict=True)
        ],
        0,
    )
    of_row, moves = system.variance(mode.loadings), []
    for picks in np.eye(len(levels)):
        node = [np.full(third.shape, pick) for pick in picks]
        of_node, of_sum = system.variance(node), system.variance(list(map(np.add, node, mode.loadings)))
        moves.append((of_sum - of_row - of_node) / (2 * np.sqrt(of_node)))
    for rows, cubes in zip(levels.rows, _cubes(np.array(moves), variance, axis=0), strict=True):
        value += (rows.total(third * cubes) ** 2).sum(axis=0) / 12
    return value


def _cubes(moves: Floats, variance: Floats, axis: int) -> Floats:
    """Of how far one sd of each of a row's nodes, along `axis`, moves its predictor.

    Nodes that move together, such as a triangle's corners, would count the row more than once, and are scaled back.
    """
    cubes = moves * moves * moves
    counted = (cubes**2).sum(axis=axis, keepdims=True) / np.maximum(variance, 1e-50) ** 3
    return cubes / np.sqrt(np.maximum(counted, 1))
