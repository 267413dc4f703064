"""Integration rules in the nearly standard normal z of a copula. The first point of each is its centre.

The central composite design is that of section 6.5 in:

Rue, H., Martino, S. and Chopin, N. (2009). Approximate Bayesian inference for latent Gaussian models by using
integrated nested Laplace approximations. Journal of the Royal Statistical Society B 71, 319-392.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
from scipy.special import expit

from fedinla.arrays import Floats
from fedinla.inla.hyper.copula import Draws
from fedinla.inla.hyper.distances import squared_distances
from fedinla.quasi_random import quasi_normal_points

_COMPOSITE_RADIUS = 1.1  # f₀ of Rue, Martino and Chopin
_STEP = 1e-3  # in z, of forward differences
_SLACK = 0.05**2  # a moment may miss by about 0.05, as few points cannot match them all


@dataclass(frozen=True)
class Design:
    """E f(z) ≈ weights @ f(points), with `points` (K, d)."""

    name: str
    points: Floats
    weights: Floats


def fitted_design(draws: Draws, count: int) -> Design:
    """A centre and about `count` points that stand for the draws, in the z of their copula.

    Evenly spread points each move to the mean of the draws around them, which takes them into any curved tail, and get
    those draws' weight. Points and weights are then matched to the draws' moments. Every step is smooth in the draws.
    """
    z, dimension = draws.z, draws.theta.shape[1]
    points = np.vstack([np.zeros(dimension), (1 + 1 / dimension) * quasi_normal_points(dimension, count // 2 * 2)])
    for _ in range(2):
        squares = squared_distances(z, points)
        nearest = squares.min(axis=1)
        shares = np.exp(np.maximum((nearest[:, None] - squares) * (2 * dimension / (draws.weights @ nearest)), -50))
        shares *= (draws.weights / shares.sum(axis=1))[:, None]
        weights = shares.sum(axis=0)
        points = shares.T @ z / weights[:, None]
    mean = weights @ points
    spread = np.linalg.cholesky(((points - mean).T * weights) @ (points - mean))
    points = mean + (points - mean) @ (np.linalg.cholesky(draws.covariance_of(z)) @ np.linalg.inv(spread)).T
    return Design("adaptive set", *_matched(points, weights, draws, move=True))


def reweighted(theta: Floats, weights: Floats, draws: Draws) -> Floats:
    """The nearest weights that give the points `theta` about the moments of the draws."""
    return _matched(draws.copula.z(theta), weights / weights.sum(), draws, move=False)[1]


def _matched(z: Floats, weights: Floats, draws: Draws, move: bool) -> tuple[Floats, Floats]:
    """By damped Gauss-Newton steps, which tilt the weights and may `move` the points, each as little as will do."""
    root, target, (first, second) = draws.copula.root, draws.z, np.tril_indices(z.shape[1])
    own = [draws.weights @ _own_moments(scores[:, None]) for scores in root @ target.T]
    wanted = np.concatenate([((target.T * draws.weights) @ target)[first, second] / 2, *own])

    def gaps_at(points: Floats) -> Floats:
        return np.hstack([points[:, first] * points[:, second] / 2, _own_moments(points @ root)]) - wanted

    multipliers, axes = np.zeros(len(wanted)), _STEP * np.eye(z.shape[1])[: move * z.shape[1]]
    for _ in range(8):
        gaps = gaps_at(z)
        slopes = np.array([gaps, *((gaps_at(z + axis) - gaps) / _STEP for axis in axes)])
        scaled = (slopes * np.sqrt(weights)[:, None]).reshape(-1, len(wanted))
        step = np.linalg.solve(scaled.T @ scaled + _SLACK * np.eye(len(wanted)), weights @ gaps - _SLACK * multipliers)
        step /= max(1, 2 * np.abs(slopes @ step).max())
        multipliers += step
        tilts, *shifts = slopes @ step
        z, weights = z - np.transpose(shifts) if move else z, weights * np.exp(-tilts)
        weights /= weights.sum()
    return z, weights


def _own_moments(scores: Floats) -> Floats:
    """(N, 8d) from (N, d): the skewness and kurtosis of each hyperparameter, and its mass beyond −2, −1 ... 2 sds."""
    cubes = scores * scores * scores
    steps = [3 * expit(2.5 * (scores - place)) for place in range(-2, 3)]
    return np.stack([scores, cubes / 6, cubes * scores / 24, *steps], axis=2).reshape(len(scores), -1)


@cache
def composite_design(dimension: int) -> Design:
    """The centre, the axes and a two-level factorial of resolution V, on one sphere (Rue, Martino and Chopin 2009)."""
    if not dimension:
        return Design("single point", np.zeros((1, 0)), np.ones(1))
    if dimension == 1:
        return Design("Gauss-Hermite rule", np.sqrt(3) * np.array([[0.0], [1], [-1]]), np.array([4, 1, 1]) / 6)
    generators = _walsh_indices(dimension)
    runs = np.arange(1 << max(generators).bit_length())
    corners = 1.0 - 2 * (np.bitwise_count(runs[:, None] & np.array(generators)) % 2)
    axes = np.sqrt(dimension) * np.eye(dimension)
    shell = _COMPOSITE_RADIUS * np.vstack([axes, -axes, corners])
    share = _COMPOSITE_RADIUS**-2
    weights = np.append(1 - share, np.full(len(shell), share / len(shell)))
    return Design("central composite design", np.vstack([np.zeros(dimension), shell]), weights)


def _walsh_indices(count: int) -> list[int]:
    """The smallest columns of a Hadamard matrix of which no four or fewer multiply to a constant."""
    chosen: list[int] = []
    aliased, candidate = {0}, 0
    while len(chosen) < count:
        candidate += 1
        if candidate not in aliased:
            aliased |= {candidate ^ other for other in (0, *chosen, *(a ^ b for a, b in combinations(chosen, 2)))}
            chosen.append(candidate)
    return chosen
