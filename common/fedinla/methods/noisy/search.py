"""Newton's method on noisy gradients and curvatures, in a fixed number of steps.

The noise is alike in all directions, so each step whitens the columns by the curvature so far. A step can magnify a
direction only by as much as the curvature exceeds its noise, and a skewed column may fill a hundredth of its range. So
the first steps spend all on the curvature. The last steps keep one whitening, and their mean is one linear equation
for the coefficients β:

    g ≈ H (β − b) + sampling error + noise,     at the mean point b.

Avella-Medina, M., Bradshaw, C. and Loh, P.-L. (2023). Differentially private inference via noisy optimization. Annals
of Statistics 51, 2067-2092.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fedinla.arrays import Floats
from fedinla.methods.noisy.bound import Bound
from fedinla.methods.noisy.columns import first_whitening, is_measured, node_moments, remeasured
from fedinla.methods.noisy.releases import Releases
from fedinla.model import Model
from fedinla.questions.noisy import FINAL_SHARES, SEARCH_SHARES, SHORTFALL_WEIGHT, STEP, WHITENING_SHARES

# One step moves the predictor by at most a limit from a column's middle to its end, or over three of its sds. On a
# log or logit scale, a longer step can overshoot by more than the remaining steps undo.
# The first limit holds while a step's noise exceeds `_SLIGHT`. As that falls, it rises to a level's or a slope's.
_NOISY_MOVE, _LONGEST_LEVEL, _LONGEST_SLOPE, _SLIGHT = 0.7, 1.1, 3.0, 0.3
_SEARCH_MIX = 1.5  # times that of the final steps, since the search needs the curvature for its whitening
_FLOOR = 0.7  # the share of the noise's level that is added to each eigenvalue before whitening
_SHORTFALL_SLACK = 2.0  # a noisy whitening makes the shortfall up to this many times that which the bound expects
_HALF_RANGE = math.sqrt(3)  # of a standardised column


@dataclass(frozen=True)
class Score:
    """At `point`, for the columns times `whitening`: the `gradient` and `curvature`, and the sd of each one's noise.

    The rows' weights w make the gradient's variance fall short of the curvature. `shortfall` is that in the trace.
    What exceeds `even_shortfall`, a share of the trace, comes from outlying rows and lies only in their directions.
    """

    point: Floats
    whitening: Floats
    gradient: Floats
    curvature: Floats
    shortfall: float
    even_shortfall: float
    gradient_sd: float
    curvature_sd: float

    @classmethod
    def mean(cls, scores: Sequence["Score"]) -> Self:
        """Of those with one whitening, by their precisions."""
        weights = np.array([each.gradient_sd**-2 for each in scores])
        last, shrinkage = scores[-1], math.sqrt(weights[-1] / weights.sum())
        point, gradient, curvature, shortfall = (
            np.average([getattr(each, name) for each in scores], axis=0, weights=weights)
            for name in ("point", "gradient", "curvature", "shortfall")
        )
        return cls(
            point,
            last.whitening,
            gradient,
            curvature,
            float(shortfall),
            last.even_shortfall,
            last.gradient_sd * shrinkage,
            last.curvature_sd * shrinkage,
        )

    def in_nodes(self, to_nodes: Floats) -> Self:
        return replace(self, point=to_nodes @ self.point, whitening=to_nodes @ self.whitening)

    def shrunk(self) -> Self:
        """With the curvature's eigenvalues drawn together by the share of their variance that the noise explains."""
        size = len(self.point)
        even = np.eye(size) * np.trace(self.curvature) / size
        spread, noise = np.square(self.curvature - even).sum() / size, self.noise_level**2 / 4
        return replace(self, curvature=even + (self.curvature - even) * (1 - noise / max(spread, noise)))

    @property
    def noise_level(self) -> float:
        """About the largest eigenvalue that the curvature's noise alone would have."""
        return self.curvature_sd * math.sqrt(2 * len(self.point))

    @property
    def sampling_share(self) -> float:
        """The gradient's variance over the curvature, on average, with one sd of the shortfall's noise to spare."""
        shortfall = max(self.shortfall - self.curvature_sd / SHORTFALL_WEIGHT, 0)
        return max(1 - shortfall / max(float(np.trace(self.curvature)), self.curvature_sd), 0)

    def information(self) -> Floats:
        """The curvature in the nodes, made no smaller than its noise."""
        values, vectors = np.linalg.eigh(self.curvature)
        axes = np.linalg.solve(self.whitening.T, vectors)
        return (axes * np.maximum(values, self.noise_level / 2)) @ axes.T

    def likelihood(self, dispersion: float, near: Floats) -> tuple[Floats, Floats]:
        """P and h of the log-likelihood −½ βᵀPβ + hᵀβ, for β `near` that point.

        The gradient's variance is that of sampling, its own noise, and the curvature's noise times β − b. The square of
        a noisy curvature is too large by the noise's variance, so each direction loses that share of its information.
        """
        values, vectors = np.linalg.eigh(self.curvature)
        to_axes = np.linalg.solve(self.whitening.T, vectors).T
        values, move = np.maximum(values, self.curvature_sd), to_axes @ (near - self.point)
        sampling = dispersion * values * max(self.sampling_share, 1 - self.even_shortfall)
        variance = np.diag(sampling + self.gradient_sd**2 + self.curvature_sd**2 * (move @ move) / 2)
        variance += self.curvature_sd**2 * np.outer(move, move) / 2
        trust = np.sqrt(np.maximum(1 - (self.curvature_sd / values) ** 2, 0))
        slopes = values[:, None] * to_axes
        gain = slopes.T @ (np.linalg.inv(variance) * np.outer(trust, trust))
        return gain @ slopes, gain @ (slopes @ self.point + vectors.T @ self.gradient)


def search(releases: Releases, model: Model, bound: Bound) -> list[Score]:
    """The final steps' scores."""
    point, whitening = model.fixed.start, first_whitening(model) / math.sqrt(bound.variance)
    alone = bound.for_curvature()
    for _ in WHITENING_SHARES:
        whitening = _whitened(model, bound, _ask(releases, model, alone, point, whitening, alone.mix).shrunk())
    for _ in SEARCH_SHARES:
        score = _ask(releases, model, bound, point, whitening, _SEARCH_MIX * bound.mix)
        point, whitening = _step(model, score), _whitened(model, bound, score)
    final: list[Score] = []
    for _ in FINAL_SHARES:
        final.append(_ask(releases, model, bound, point, whitening, bound.mix))
        point = _step(model, Score.mean(final))
    return final


def _whitened(model: Model, bound: Bound, score: Score) -> Floats:
    """The next whitening. It moves only as far as the curvature stands out from its noise, and fills the bound."""
    values, vectors = np.linalg.eigh(score.curvature)
    damped = np.maximum(values, 0) + score.noise_level * _FLOOR
    filled = np.mean(np.maximum(values, score.curvature_sd) / damped)
    return score.whitening @ vectors * np.sqrt(model.plan.rows * mean_weight(model, bound, score) / filled / damped)


def mean_weight(model: Model, bound: Bound, score: Score) -> float:
    """Of the rows, about. The curvature of a constant shows it, beside that which the mean response implies."""
    if not model.fixed.spans_constant:
        return 1.0
    constant = model.fixed.constant
    noise = score.curvature_sd * np.square(np.linalg.solve(score.whitening, constant)).sum()
    return min((constant @ score.information() @ constant + noise) / (model.plan.rows * bound.variance), 1.0)


def _ask(releases: Releases, model: Model, bound: Bound, point: Floats, whitening: Floats, mix: float) -> Score:
    limit, basis = bound.limit, model.fixed.basis  # a site's columns are only centred and scaled
    sums, products, sd = releases.ask(
        STEP, point=basis @ point, whitening=basis @ whitening / limit, mix=np.array([mix])
    )
    curvature = (products + products.T) / 2 * limit**2 / mix
    shortfall = sums[-1] * limit**2 / mix / SHORTFALL_WEIGHT
    gradient, sds = sums[:-1] * limit, (sd * limit, sd * limit**2 / mix)
    return Score(point, whitening, gradient, curvature, shortfall, _SHORTFALL_SLACK * bound.shortfall, *sds)


def _step(model: Model, score: Score) -> Floats:
    """The next point. The step is damped until no column moves the predictor too far (Levenberg)."""
    information, gradient = score.information(), np.linalg.solve(score.whitening.T, score.gradient)
    if model.quadratic:
        return score.point + np.linalg.solve(information, gradient)
    measured, to_measured = remeasured(model, information)
    prior = measured.fixed_prior
    gradient -= to_measured.T @ prior.precision @ (to_measured @ score.point - prior.mean)
    precision = information + to_measured.T @ prior.precision @ to_measured
    noise = np.linalg.norm(np.linalg.solve(precision, np.linalg.inv(score.whitening.T)), axis=1) * score.gradient_sd
    reach, damping = _reach(model, information), 0.0
    longest = np.where(is_measured(model), _LONGEST_SLOPE, _LONGEST_LEVEL)
    reach /= np.clip(_NOISY_MOVE * _SLIGHT / np.maximum(reach * noise, 1e-100), _NOISY_MOVE, longest)
    while True:
        step = np.linalg.solve(precision + damping * np.diag(reach**2), gradient)
        if not np.abs(reach * step).max() > 1:
            return score.point + step
        damping = 1.5 * damping or 0.05


def _reach(model: Model, information: Floats) -> Floats:
    """How far each node's column goes from its middle. An intercept only follows the others."""
    if not model.fixed.has_intercept:
        return np.full(model.size, _HALF_RANGE)
    reach = np.where(is_measured(model), np.minimum(3 * node_moments(information)[1], _HALF_RANGE), _HALF_RANGE)
    reach[0] = 0
    return reach
