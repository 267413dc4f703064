"""Newton's method on noisy gradients and curvatures, in a fixed number of steps.

The noise is alike in all directions, so each step whitens the columns by the curvature so far. The last steps keep one
whitening, and their mean is one linear equation for the coefficients β:

    g ≈ H (β − b) + sampling error + noise,     at the mean point b.

Avella-Medina, M., Bradshaw, C. and Loh, P.-L. (2023). Differentially private inference via noisy optimization. Annals
of Statistics 51, 2067-2092.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fedinla.arrays import Floats
from fedinla.methods.noisy.bound import Bound
from fedinla.methods.noisy.releases import Releases
from fedinla.model import Model
from fedinla.questions.noisy import FINAL_SHARES, SEARCH_SHARES, SHORTFALL_WEIGHT, STEP

# One step moves the predictor by at most this much from a column's middle to its end, or over three of its sds. On a
# log or logit scale, a longer step can overshoot by more than the remaining steps undo.
_LONGEST_MOVE = 0.7
_SEARCH_MIX = 1.5  # times that of the final steps, since the search needs the curvature for its whitening
_FLOOR = 0.7  # the share of the noise's level that is added to each eigenvalue before whitening
_HALF_RANGE = math.sqrt(3)  # of a standardised column


@dataclass(frozen=True)
class Score:
    """At `point`, for the columns times `whitening`: the `gradient` and `curvature`, and the sd of each one's noise.

    The rows' weights w make the gradient's variance fall short of the curvature. `shortfall` is that in the trace.
    """

    point: Floats
    whitening: Floats
    gradient: Floats
    curvature: Floats
    shortfall: float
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
            last.gradient_sd * shrinkage,
            last.curvature_sd * shrinkage,
        )

    @property
    def noise_level(self) -> float:
        """About the largest eigenvalue that the curvature's noise alone would have."""
        return self.curvature_sd * math.sqrt(2 * len(self.point))

    def spectrum(self) -> tuple[Floats, Floats]:
        """The curvature's eigenvalues, and as columns what turns its eigenvectors' parts into the nodes' gradient."""
        values, vectors = np.linalg.eigh(self.curvature)
        return values, np.linalg.solve(self.whitening.T, vectors)

    def information(self) -> Floats:
        """The curvature in the nodes, made no smaller than its noise."""
        values, axes = self.spectrum()
        return (axes * np.maximum(values, self.noise_level / 2)) @ axes.T

    def likelihood(self, dispersion: float, near: Floats) -> tuple[Floats, Floats]:
        """P and h of the log-likelihood −½ βᵀPβ + hᵀβ, for β `near` that point.

        The gradient's variance is that of sampling, its own noise, and the curvature's noise times β − b. The square of
        a noisy curvature is too large by the noise's variance, so each direction loses that share of its information.
        """
        values, vectors = np.linalg.eigh(self.curvature)
        to_axes = np.linalg.solve(self.whitening.T, vectors).T
        values, move = np.maximum(values, self.curvature_sd), to_axes @ (near - self.point)
        # Less one sd of its noise, and halved, since it is a mean over directions of which some have less.
        shortfall = max(self.shortfall - self.curvature_sd / SHORTFALL_WEIGHT, 0) / 2
        sampling = dispersion * values * max(1 - shortfall / values.sum(), 0)
        variance = np.diag(sampling + self.gradient_sd**2 + self.curvature_sd**2 * (move @ move) / 2)
        variance += self.curvature_sd**2 * np.outer(move, move) / 2
        trust = np.sqrt(np.maximum(1 - (self.curvature_sd / values) ** 2, 0))
        slopes = values[:, None] * to_axes
        gain = slopes.T @ (np.linalg.inv(variance) * np.outer(trust, trust))
        return gain @ slopes, gain @ (slopes @ self.point + vectors.T @ self.gradient)


def search(releases: Releases, model: Model, bound: Bound) -> list[Score]:
    """The final steps' scores."""
    point, whitening = model.fixed.start, np.eye(model.size) / math.sqrt(bound.variance)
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
    return Score(point, whitening, sums[:-1] * limit, curvature, shortfall, sd * limit, sd * limit**2 / mix)


def _step(model: Model, score: Score) -> Floats:
    """The next point. The step is damped until no column moves the predictor too far (Levenberg)."""
    prior, information = model.fixed_prior, score.information()
    gradient = np.linalg.solve(score.whitening.T, score.gradient)
    if model.quadratic:
        return score.point + np.linalg.solve(information, gradient)
    gradient -= prior.precision @ (score.point - prior.mean)
    reach, damping = _reach(model, information), 0.0
    while True:
        step = np.linalg.solve(information + prior.precision + damping * np.diag(reach**2), gradient)
        if not np.abs(reach * step).max() > _LONGEST_MOVE:
            return score.point + step
        damping = 1.5 * damping or 0.1


def _reach(model: Model, information: Floats) -> Floats:
    """How far each column goes from its middle. The intercept only follows the others, unless it is alone."""
    reach = np.full(model.size, _HALF_RANGE)
    if model.fixed.has_intercept:
        moments = information / information[0, 0]
        sds = np.sqrt(np.maximum(np.diag(moments) - moments[0] ** 2, 0))
        is_measured = [
            all(
                str(variable) not in model.plan.factors and variable.token not in model.study.domain.levels
                for variable, _ in column.parts
            )
            for column in model.fixed.columns
        ]
        reach = np.where(is_measured, np.minimum(reach, 3 * sds), reach)
    return reach
