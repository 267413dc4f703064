"""A Gaussian process through the evaluated log-likelihoods of θ. The prior is known, and is added exactly.

Let D be the drop of the log-likelihood from its value at the mode, and D₀ the quadratic in the coordinates u that has
the search's gradient and curvature there. The process interpolates g(D) − g(D₀), where g(D) = s·asinh(D/s) follows a
large drop only by its logarithm, so that a cliff does not make it ring.

A point's gradient, where it is known, counts as d further observations: the differences over short steps. With K the
observations' covariance and c = K⁻¹y, the errors at those of point k, if all were left out, are ((K⁻¹)ₖₖ)⁻¹cₖ.

Constants marked "tuned" gave the smallest errors on noisy AR(1) series and nested random slopes, whose posteriors are
known. They affect how many points the tolerance takes, and not what the surrogate converges to.

Rasmussen, C. E. and Williams, C. K. I. (2006). Gaussian Processes for Machine Learning. MIT Press. Sections 2.2, 4.2,
5.4.2 and 9.4.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dtrtri

from fedinla.arrays import Floats
from fedinla.inla.hyper.clusters import Clusters
from fedinla.inla.hyper.copula import Copula, Draws
from fedinla.inla.hyper.distances import squared_distances_in_blocks
from fedinla.inla.hyper.transform import Transform
from fedinla.inla.search.stencil import stencil_derivatives, stencil_points
from fedinla.model.parameters import Parameters

_SOFT_DROP = 10.0  # s is this plus d: a Gaussian has under 0.01% of its mass below such a drop
_CLIFF = 5.0  # in s: all larger drops count alike (tuned)
_LENGTH = 4.0  # of the kernel, in radii √d of the posterior; it halves by 300 points for each dimension (tuned)
_NUGGET = 1e-8  # of the kernel's variance: the square root of a double's precision, which keeps K invertible
_STEP = 0.005  # in sds: a difference over it is within 0.003 of the slope, and its rounding is below the nugget
_ROUGH_SLOPES = 100.0  # their nugget is so much larger, as they are a digit less exact than the values
_TEMPERING = 0.18  # new points follow this power of the density, so as to reach its tails (tuned)
_GRID = 1 / 32  # in sds near the mode: far finer than the points lie, and far coarser than rounding
_FEW_DIMENSIONS = 3  # up to here, the first two batches magnify rounding too little to need the grid
_CENTRES = 100  # of the likely points, around which draws are placed; more cost more than they gain
_CACHED = 30_000  # numbers in an array, of which two fit into the second cache of a core
_PILOT = 1 << 11  # draws, which place a 95% limit to within 0.05 sd


class Surrogate:
    """It starts from the Gaussian with `mode` and `covariance`. `draws` are a small sample from it."""

    def __init__(self, parameters: Parameters, mode: Floats, covariance: Floats) -> None:
        self.mode, self.covariance, self._log_priors = mode, covariance, parameters.log_priors
        self._widths = np.sqrt(np.diag(covariance))
        dimension, root, step = len(mode), np.linalg.cholesky(covariance), 1e-3
        self._steps = _STEP * root.T
        self._u, self._soft = Transform(parameters, mode, self._widths), _SOFT_DROP + dimension
        # The chain rule, from whitened θ to u. At the mode, the slope of D is that of the prior which the search used.
        slope, curvature = parameters.prior_derivatives(mode, rounded=True)
        near = self._u(mode + step * stencil_points(dimension) @ root.T)
        inverse = np.linalg.inv((near[1 : 1 + dimension] - near[1 + dimension : 1 + 2 * dimension]) / (2 * step))
        self._origin, self._slope = near[0], inverse @ (slope @ root)
        bend = stencil_derivatives(near @ self._slope, dimension)[1] / step**2
        values, vectors = np.linalg.eigh(np.eye(dimension) - (root.T * curvature) @ root - bend)
        self._quadratic = inverse @ vectors * np.sqrt(np.maximum(values, 0) / 2)

        def expected(theta: Floats) -> Floats:
            return self._log_priors(theta).sum(axis=1) - self._trend(self._u(theta))

        self._adopt(Copula.split_normal(mode, covariance).draw(expected, _PILOT))
        self.fit(np.zeros((0, dimension)), np.zeros(0))

    def fit(self, theta: Floats, log_density: Floats, gradients: Floats | None = None) -> None:
        """To all the points so far. A `log_density` of −∞ counts as a cliff.

        `gradients` (K, d) are those of the log-likelihood, and NaN where they are not known.
        """
        u, of_draws = self._u(theta), self._u(self.draws.theta)
        depths = np.fmin(log_density.max(initial=-1e300) - log_density, 2 * self._soft)
        # The points have a say in the scale, so that one poor fit cannot collapse it.
        mass = np.exp(-depths / 4)
        self._centre = self.draws.weights @ of_draws
        spread = ((u - self._centre).T * mass) @ (u - self._centre) / max(mass.sum(), 1)
        covariance = (self.draws.covariance_of(of_draws) + spread) / (1 + bool(len(u)))
        self._sds = np.sqrt(np.diag(covariance))
        length = _LENGTH * len(self.mode) / np.sqrt(len(self.mode) + len(u) / 100)
        self._whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T / length

        likelihood, trend = log_density - self._log_priors(theta).sum(axis=1), self._trend(u)
        self._level = float((likelihood + trend)[np.argmin(depths)]) if len(u) else 0.0
        drops = self._softened(self._level - likelihood)
        # Beyond the points, the likelihood may not rise far above the highest that they show.
        self._least = drops.min() - 0.5 if len(u) else -np.inf
        likely = theta[depths < 0.6 * self._soft]
        self._likely = likely[:: 1 + len(likely) // _CENTRES]
        gradients = np.full(theta.shape, np.nan) if gradients is None else gradients
        self._sloped = np.flatnonzero(np.isfinite(gradients.sum(axis=1) + log_density))
        self._beside = np.repeat(self._sloped, len(self.mode))
        stepped = self._u((theta[self._sloped, None] + self._steps).reshape(-1, len(self.mode)))
        rises = (gradients[self._sloped] @ self._steps.T).ravel()
        drops = np.append(drops, self._softened(self._level - likelihood[self._beside] - rises))
        self._knots = self._features(u := np.vstack([u, stepped]))
        # The deeper a point lies, the fewer digits its latent mode was found to.
        nuggets = _NUGGET * np.exp(depths / 2)
        covariance = self._observed(self._observed(self._kernel(self._knots)).T)
        root = np.linalg.cholesky(covariance + np.diag(np.append(nuggets, _ROUGH_SLOPES * nuggets[self._beside])))
        self._inverse_root = dtrtri(root, lower=1)[0] if len(u) else root
        residuals = self._observed(drops - self._softened(self._trend(u)))
        self._solved = self._inverse_root.T @ (self._inverse_root @ residuals)
        self._coefficients = np.append(self._solved[: len(theta)], self._solved[len(theta) :] / _STEP)
        np.subtract.at(self._coefficients, self._beside, self._coefficients[len(theta) :])
        for count in (_PILOT, _PILOT * (1 + len(self.mode) // 3))[not len(u) :]:
            self._adopt(self.draw(count))

    def evaluate(self, theta: Floats) -> Floats:
        """(K,): the predicted log p(θ, y)."""
        u = self._u(theta)
        z, terms = self._features(u)
        softened = np.concatenate([block @ self._coefficients for block in self._matern(z, self._knots[0])])
        softened += terms @ (self._coefficients @ self._knots[1]) + self._softened(self._trend(u))
        drops = self._soft * np.sinh(np.clip(softened, self._least, _CLIFF * self._soft) / self._soft)
        return self._level - drops + self._log_priors(theta).sum(axis=1)

    def draw(self, count: int, like: tuple[Floats, Floats] | None = None) -> Draws:
        """Most of them lie `like` the given draws of θ under the given weights, if there are any."""
        clusters = Clusters.fitted(self._proposal.scores(like[0]), like[1]) if like else None
        around = self._likely if len(self._likely) else None
        return self._proposal.draw(self.evaluate, count, around=around, clusters=clusters)

    def next_points(self, count: int) -> Floats:
        """One by one, the candidates at which tempered mass times the process's sd is largest, given those before."""
        candidates = self._proposal.draw(self.evaluate, max(_PILOT, 3 * count), widening=1.0)
        # In one or two dimensions the mass lies nearer to the mode, and the first points stay with it.
        power = _TEMPERING * (1.5 if len(self.mode) <= 2 and not len(self._coefficients) else 1)
        priority = np.exp(2 * power * (candidates.log_density - candidates.log_density.max()))
        priority *= np.linspace(1, 1.1, len(priority))  # parts mirrored candidates, whose tie rounding would decide
        theta = self.on_grid(candidates.theta) if len(self._coefficients) else self.early(candidates.theta)
        z, terms = features = self._features(self._u(theta))
        known = self._inverse_root @ self._observed(self._kernel(features).T)
        variances = 1 + (terms**2).sum(axis=1) - (known**2).sum(axis=0)
        # A pivoted Cholesky factor of the candidates' covariance.
        chosen, factor = [], np.zeros((count, len(z)))
        known = np.ascontiguousarray(known.T)
        for row in range(count):
            chosen.append(best := int(np.argmax(priority * variances)))
            column = next(self._matern(z[best : best + 1], z))[0] + terms @ terms[best] - known @ known[best]
            factor[row] = (column - factor[:row, best] @ factor[:row]) / np.sqrt(abs(variances[best]) + _NUGGET)
            variances -= factor[row] ** 2
            priority[best] = 0
        return np.asarray(theta[chosen])

    def on_grid(self, theta: Floats) -> Floats:
        """The nearest points of a grid. Off it, rounding would grow from batch to batch until it tipped a choice."""
        places = np.round(np.arcsinh((theta - self.mode) / self._widths) / _GRID) * _GRID
        return np.asarray(self.mode + self._widths * np.sinh(places))

    def early(self, theta: Floats) -> Floats:
        """The first batch and the design follow the mode smoothly, unless many more batches are likely."""
        return self.on_grid(theta) if len(self.mode) > _FEW_DIMENSIONS else theta

    def errors(self, draws: Draws, functions: Floats) -> Floats:
        """(m,): the jackknife's error of the posterior means of `functions` (N, m), which are given at `draws`.

        Each point's leave-one-out error is carried to the means to first order, and these are added as squares.
        """
        drops = self._level + self._log_priors(draws.theta).sum(axis=1) - draws.log_density
        effects = (functions - draws.weights @ functions).T * draws.weights * np.hypot(1, drops / self._soft)
        parts = np.array_split(np.arange(len(drops)), 1 + len(drops) // _PILOT)
        influence = sum(effects[:, part] @ self._kernel(self._features(self._u(draws.theta[part]))) for part in parts)
        influence = (self._inverse_root @ self._observed(np.transpose(influence))).T @ self._inverse_root
        count = len(self._solved) - len(self._beside)
        shifts = (influence * self._solved / (self._inverse_root**2).sum(axis=0))[:, :count]
        for point in self._sloped:
            own = np.append(point, count + np.flatnonzero(self._beside == point))
            precision = self._inverse_root[:, own].T @ self._inverse_root[:, own]
            shifts[:, point] = influence[:, own] @ np.linalg.solve(precision, self._solved[own])
        return np.linalg.norm(shifts, axis=1)

    def _observed(self, at_knots: Floats) -> Floats:
        """Turns the rows of the steps beside the points into slopes, in place."""
        steps = at_knots[len(at_knots) - len(self._beside) :]
        steps[:] = (steps - at_knots[self._beside]) / _STEP
        return at_knots

    def _adopt(self, draws: Draws) -> None:
        self.draws, self._proposal = draws, draws.proposal(self.mode, self._widths)

    def _trend(self, u: Floats) -> Floats:
        return (u - self._origin) @ self._slope + (((u - self._origin) @ self._quadratic) ** 2).sum(axis=1)

    def _softened(self, drops: Floats) -> Floats:
        return self._soft * np.arcsinh(np.minimum(drops / self._soft, _CLIFF))

    def _features(self, u: Floats) -> tuple[Floats, Floats]:
        """u whitened, and the terms of a regression: a constant, the trend, and five bumps along each coordinate.

        The trend's term lets a poor trend go. With the bumps, a skewed marginal costs as few points in any dimension.
        """
        standard = (u - self._centre) / self._sds
        bumps = [0.1 * np.exp(-((standard - place) ** 2) / 8) for place in range(-4, 5, 2)]
        terms = np.column_stack([np.ones(len(u)), self._softened(self._trend(u)) / self._soft, *bumps])
        return (u - self._centre) @ self._whitening, terms

    def _kernel(self, features: tuple[Floats, Floats]) -> Floats:
        """Between these points and the knots."""
        return np.concatenate(list(self._matern(features[0], self._knots[0]))) + features[1] @ self._knots[1].T

    @staticmethod
    def _matern(first: Floats, second: Floats) -> Iterator[Floats]:
        """Of smoothness 5/2, in a few rows at a time."""
        for squares in squared_distances_in_blocks(first, second, 1 + _CACHED // max(len(second), 1)):
            distances = np.sqrt(squares)
            squares *= 1 / 3
            squares += distances
            squares += 1
            squares *= np.exp(np.negative(distances, out=distances), out=distances)
            yield squares
