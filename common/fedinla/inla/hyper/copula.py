"""Marginals joined by a Gaussian copula, and weighted draws from any density of θ by way of one.

The draws are adaptive importance sampling: the copula is refitted to the weighted draws, and drawn from again. Of N
weights, none may exceed √N times their mean.

Ionides, E. L. (2008). Truncated importance sampling. Journal of Computational and Graphical Statistics 17, 295-311.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.hyper.clusters import Clusters, Kernels
from fedinla.inla.hyper.marginal import HyperMarginal

_GUARD_SHARE = (
    16  # one draw in so many for each guard, which bounds a weight by 16 times what it would be without clusters
)


@dataclass(frozen=True)
class Copula:
    """θⱼ = marginals[j].at_score(wⱼ) for w = root @ z and a standard normal z."""

    marginals: Sequence[HyperMarginal]
    correlation: Floats

    @classmethod
    def split_normal(
        cls, mode: Floats, covariance: Floats, below: Floats | float = 1, above: Floats | float = 1
    ) -> "Copula":
        """Each sd is multiplied by `below` (d,) on one side of the mode and by `above` on the other."""
        sds = np.sqrt(np.diag(covariance))
        return cls(list(map(HyperMarginal.split_normal, mode, sds * below, sds * above)), _correlation_of(covariance))

    @cached_property
    def root(self) -> Floats:
        values, vectors = np.linalg.eigh(self.correlation)
        return (vectors * np.sqrt(values)) @ vectors.T

    def theta(self, z: Floats) -> Floats:
        """(K, d) from (K, d)."""
        return np.column_stack([m.at_score(w) for m, w in zip(self.marginals, self.root @ z.T, strict=True)])

    def z(self, theta: Floats) -> Floats:
        return self.scores(theta) @ np.linalg.inv(self.root)

    def log_density(self, z: Floats) -> Floats:
        """Of θ, at `theta(z)`."""
        scores = z @ self.root
        marginals = sum(m.log_density_at_score(w) for m, w in zip(self.marginals, scores.T, strict=True))
        return marginals + ((scores**2 - z**2).sum(axis=1) - np.linalg.slogdet(self.correlation)[1]) / 2

    def scores(self, theta: Floats) -> Floats:
        return _scores(self.marginals, theta)

    def draw(
        self,
        log_density: Callable[[Floats], Floats],
        count: int,
        widening: float = 0.5,
        around: Floats | None = None,
        clusters: Clusters | None = None,
    ) -> "Draws":
        """From a wider copula. As many draws ignore the correlation, since a tail may run against it.

        As many again lie close `around` the given points (m, d), which mark tails that no copula follows. With
        `clusters` of scores, all these only guard against what the clusters have missed, and get few of the draws.
        """
        dimension = len(self.marginals)
        width = 1 + widening / np.sqrt(dimension)  # loses much the same efficiency in any dimension
        origin = np.zeros((1, dimension))
        parts: list[Clusters | Kernels] = [
            Clusters(origin, width * np.linalg.cholesky(self.correlation)[None]),
            Kernels(origin, width),
        ]
        if around is not None:
            parts.append(Kernels(self.scores(around), min(1, np.sqrt(dimension) / 4)))
        counts = [count // (_GUARD_SHARE if clusters else len(parts))] * len(parts)
        if clusters:
            parts, counts = [*parts, clusters], [*counts, count - sum(counts)]
        placed = [part.place(counts[k], sum(counts[:k]) // 2) for k, part in enumerate(parts)]
        scores = np.vstack(placed)
        shares = [np.log(len(own) / len(scores)) for own in placed]
        proposal = reduce(np.logaddexp, (share + p.log_density(scores) for share, p in zip(shares, parts, strict=True)))
        proposal += (scores**2).sum(axis=1) / 2
        theta = np.column_stack([m.at_score(w) for m, w in zip(self.marginals, scores.T, strict=True)])
        proposal += sum(m.log_density_at_score(w) for m, w in zip(self.marginals, scores.T, strict=True))
        values = log_density(theta)
        top = (values - proposal).max()
        ratios = np.exp(values - proposal - top)
        ratios = np.minimum(ratios, np.sqrt(count) * ratios.mean())
        return Draws(theta, ratios / ratios.sum(), values, float(top + np.log(ratios.mean())))


@dataclass(frozen=True)
class Draws:
    """`theta` (N, d) with `weights` (N,), the `log_density` at each, and the log of that density's integral."""

    theta: Floats
    weights: Floats
    log_density: Floats
    log_evidence: float

    @classmethod
    def unweighted(cls, theta: Floats) -> "Draws":
        return cls(theta, np.full(len(theta), 1 / len(theta)), np.zeros(len(theta)), 0.0)

    @cached_property
    def marginals(self) -> list[HyperMarginal]:
        return [HyperMarginal.from_quantiles(column, self.weights) for column in self.theta.T]

    @cached_property
    def copula(self) -> Copula:
        """The one with these draws' marginals and correlation."""
        return self._joined(self.marginals)

    @cached_property
    def z(self) -> Floats:
        return self.copula.z(self.theta)

    def proposal(self, centre: Floats, sds: Floats) -> Copula:
        """As `copula`, with tails so heavy that new draws find any mass that these have missed."""
        columns = zip(self.theta.T, centre, sds, strict=True)
        return self._joined([HyperMarginal.heavy_tailed(draws, self.weights, *place) for draws, *place in columns])

    def _joined(self, marginals: list[HyperMarginal]) -> Copula:
        return Copula(marginals, _correlation_of(self.covariance_of(_scores(marginals, self.theta))))

    def covariance_of(self, values: Floats) -> Floats:
        """(m, m) from (N, m). It is positive definite even if a few draws have all the weight."""
        centred = values - self.weights @ values
        covariance = (centred.T * self.weights) @ centred
        return covariance + np.diag(1e-6 * np.diag(covariance) + 1e-20)


def _scores(marginals: Sequence[HyperMarginal], theta: Floats) -> Floats:
    return np.column_stack([marginal.score_of(values) for marginal, values in zip(marginals, theta.T, strict=True)])


def _correlation_of(covariance: Floats) -> Floats:
    sds = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sds, sds)
