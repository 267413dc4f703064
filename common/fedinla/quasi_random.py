"""Evenly spread points that stand in for random draws."""

from functools import cache

import numpy as np
from scipy.special import ndtri

from fedinla.arrays import Floats


@cache
def quasi_normal_points(dimension: int, count: int, skip: int = 0) -> Floats:
    """(count, d) evenly spread points with mean 0 and covariance I, from Roberts's golden-ratio sequence.

    They start after `skip` of its points, except in one dimension, where there is only one best set.
    SciPy's Sobol points would serve, but importing them takes longer than a small fit.
    """
    if not dimension:
        return np.zeros((1, 0))
    if dimension == 1:
        half = ndtri((np.arange(count // 2) + 0.5) / count)[:, None]
    else:
        ratio = 2.0
        for _ in range(60):
            ratio = (1 + ratio) ** (1 / (dimension + 1))
        # In many dimensions the ratio's powers lie close together, and roots of primes spread better.
        steps = ratio ** -np.arange(1.0, dimension + 1) if dimension <= 4 else np.sqrt(primes(dimension))
        half = ndtri((0.5 + (skip + np.arange(1, count // 2 + 1))[:, None] * steps) % 1)
    points = np.vstack([half, -half])
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / len(points)), points.T).T


def primes(count: int) -> list[int]:
    return [n for n in range(2, 10 * count + 2) if all(n % k for k in range(2, int(n**0.5) + 1))][:count]
