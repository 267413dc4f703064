"""Mixtures of Gaussians, which are parts of a proposal for importance sampling. Densities leave out the powers of 2π.

`Clusters` are fitted to weighted draws by expectation-maximisation, with a fixed start and a fixed number of steps. So
they are a smooth function of the draws, and rounding cannot tip them.

Cappé, O., Douc, R., Guillin, A., Marin, J.-M. and Robert, C. P. (2008). Adaptive importance sampling in general
mixture classes. Statistics and Computing 18, 447-459.
"""

from dataclasses import dataclass

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.hyper.distances import squared_distances
from fedinla.quasi_random import quasi_normal_points

_COUNT, _STEPS = 16, 8  # twice as many of either gained nothing with seven hyperparameters
_WIDENING = 1.1  # of the fitted sds: a proposal that is too narrow costs more than one that is too wide


@dataclass(frozen=True)
class Kernels:
    """Round ones with one `sd`, at the `centres` (m, d), in equal shares."""

    centres: Floats
    sd: float

    def place(self, count: int, skip: int) -> Floats:
        """About `count` draws, from the evenly spread points that follow the first `skip`."""
        normal = quasi_normal_points(self.centres.shape[1], count, skip)
        return np.resize(self.centres, normal.shape) + self.sd * normal

    def log_density(self, x: Floats) -> Floats:
        near = np.exp(-squared_distances(x / self.sd, self.centres / self.sd) / 2).mean(axis=1)
        return np.asarray(np.log(near + 1e-300) - x.shape[1] * np.log(self.sd))


@dataclass(frozen=True)
class Clusters:
    """With `means` (m, d) and the covariances' lower `roots` (m, d, d), in equal shares."""

    means: Floats
    roots: Floats

    @classmethod
    def fitted(cls, x: Floats, weights: Floats) -> "Clusters":
        """To the draws `x` (N, d). Each covariance has the overall one as a prior, which counts as d draws."""
        weights, dimension = weights / weights.sum(), x.shape[1]
        mean, prior = weights @ x, dimension * (weights @ weights)
        overall = ((x - mean).T * weights) @ (x - mean) + 1e-6 * np.eye(dimension)
        half = np.linalg.cholesky(overall / 2)
        spread = quasi_normal_points(dimension, _COUNT * dimension)[:_COUNT]
        clusters, shares = cls(mean + spread @ half.T, np.array([half] * _COUNT)), np.ones(_COUNT)
        for _ in range(_STEPS):
            each = clusters._log_densities(x)
            mass = shares[:, None] * np.exp(np.maximum(each - each.max(axis=0), -50))
            mass *= weights / mass.sum(axis=0)
            shares = mass.sum(axis=1)
            means = mass @ x / shares[:, None]
            squares = np.array([(x.T * own) @ x for own in mass])
            squares -= shares[:, None, None] * means[:, None] * means[:, :, None]
            clusters = cls(means, np.linalg.cholesky((squares + prior * overall) / (shares + prior)[:, None, None]))
        return cls(clusters.means, _WIDENING * clusters.roots)

    def place(self, count: int, skip: int) -> Floats:
        each = count // len(self.means)
        runs = (quasi_normal_points(self.means.shape[1], each, skip + k * (each // 2)) for k in range(len(self.means)))
        return np.vstack([mean + run @ root.T for mean, root, run in zip(self.means, self.roots, runs, strict=True)])

    def log_density(self, x: Floats) -> Floats:
        return np.asarray(np.log(np.exp(self._log_densities(x)).mean(axis=0) + 1e-300))

    def _log_densities(self, x: Floats) -> Floats:
        """(m, N)."""
        columns = np.ascontiguousarray(x.T)
        whitened = (
            inverse @ (columns - mean[:, None])
            for mean, inverse in zip(self.means, np.linalg.inv(self.roots), strict=True)
        )
        squares = np.array([np.einsum("jn,jn->n", each, each) for each in whitened])
        return np.asarray(-squares / 2 - np.linalg.slogdet(self.roots)[1][:, None])
