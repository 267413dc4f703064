"""What integrating out the private nodes adds to the gradient Aᵀg and the curvature AᵀWA of the shared ones.

    ∇ log ∫ p(y, v | x) dv = E[score],   −∇² log ∫ p(y, v | x) dv = E[curvature] − Var[score],   both under p(v | x, y).

Louis, T. A. (1982). Finding the observed information matrix when using the EM algorithm. Journal of the Royal
Statistical Society B 44, 226-233.
"""

from collections.abc import Iterator
from functools import reduce
from operator import add, mul

import numpy as np

from fedinla.arrays import Floats
from fedinla.local.private.grouping import Grouping
from fedinla.local.private.mode import PrivateMode
from fedinla.local.private.quadrature import Quadrature, refined


def add_by_laplace(mode: PrivateMode, curvature: Floats) -> None:
    """To the curvature (e, K): −H_xu H_uu⁻¹ H_ux, which makes it the Schur complement."""
    mode.levels.reach.add_products(curvature, zip(mode.levels.rows, mode.own_couplings, mode.jacobian, strict=True))


def add_by_quadrature(
    mode: PrivateMode, quadrature: Quadrature, weights: Floats, gradient: Floats, curvature: Floats
) -> None:
    """To the gradient (n, K) and the curvature (e, K), where g and W = `weights` are posterior means.

    By Louis's identity the gradient is the mean of the score, and the curvature the mean curvature less the score's
    variance. For a large group that is a small difference of large numbers. So the identity is applied after the change
    of variables v → v + Jx, which takes nearly all of both away: the score is then Aᵀg + Jᵀ(Zᵀg − v).
    """
    levels, reach, jacobian, loadings = mode.levels, mode.levels.reach, mode.jacobian, mode.loadings
    innermost, last = levels.rows[-1], len(levels) - 1
    inner_jacobian = [levels.within[last][outer].spread(jacobian[outer]) for outer in range(last)] + [jacobian[last]]

    score = reach.collect(innermost, quadrature.kernel.gradient)
    for z, slope in zip(loadings, inner_jacobian, strict=True):
        of_level = innermost.total(z[:, None] * quadrature.kernel.gradient)
        score += slope[:, :, None] * of_level[:, None]
        reach.add_to_nodes(gradient, innermost, slope * _mean(of_level, quadrature.probabilities[last]))
    for rows, slope, *posterior in zip(levels.rows, jacobian, quadrature.nodes, quadrature.probabilities, strict=True):
        reach.add_to_nodes(gradient, rows, -slope * _mean(*posterior))

    def products(score: Floats) -> Iterator[tuple[Grouping, Floats, Floats]]:
        for rows, coupling, slope in zip(levels.rows, mode.couplings(weights), jacobian, strict=True):
            yield rows, 2 * coupling + slope, slope
        for other, slope in zip(loadings, inner_jacobian, strict=True):
            blocks = (innermost.total(weights * z * other)[:, None] for z in loadings)
            yield innermost, reduce(add, map(mul, blocks, inner_jacobian)), slope
        for level in reversed(range(len(levels))):
            score -= jacobian[level][:, :, None] * refined(quadrature.nodes[level], score.shape[2])[:, None]
            conditional = quadrature.conditionals[level]
            score = score.reshape(*score.shape[:2], *conditional.shape[1:])
            mean = np.einsum("gpnqk,gnqk->gpnk", score, conditional)
            score -= mean[:, :, :, None]
            yield (
                levels.rows[level],
                score,
                score * -quadrature.probabilities[level].reshape(conditional.shape)[:, None],
            )
            score = levels.within[level][-1].total(mean) if level else mean

    reach.add_products(curvature, products(score))


def _mean(values: Floats, probabilities: Floats) -> Floats:
    """(groups, 1, K) from (groups, nodes, K)."""
    return np.einsum("gnk,gnk->gk", values, probabilities)[:, None]
