"""Checks the reported quantiles by importance sampling of the joint posterior, with the weights

    w = p(θ) p(x | θ) exp ℓ(x, θ) / q(θ) q(x | θ).

Both factors of q are Student's t: for θ with the design's moments, and for x around the Gaussian at that θ. The draws
come in independent replicates, whose spread gives the Monte Carlo error. Given θ, the probability below a quantile is
known under q, so only its covariance with the weights is sampled (a control variate).

Geweke, J. (1989). Bayesian inference in econometric models using Monte Carlo integration. Econometrica 57, 1317-1339.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from fedinla.arrays import Floats
from fedinla.inla.budget import Budget
from fedinla.inla.conditional import NEGLIGIBLE_DROP, Conditional, Conditionals
from fedinla.inla.hyper.integration import Integration
from fedinla.inla.latent import CorrectedGaussian, Corrector
from fedinla.inla.search.maximise import matrix_power
from fedinla.marginals import PROBABILITIES, Mixture
from fedinla.model.reported import reported_means, reported_names, reported_variances

MAX_NODES = 2_000  # the weights' variance grows exponentially with the nodes
MIN_EFFECTIVE_DRAWS = 200  # so that five lie beyond a 95% limit
_REPLICATES = 16
_DRAWS_FOR_EACH_THETA = 16  # about, since a Sobol set has a power of two
_DEGREES = 6  # of freedom of q(θ); q(x | θ) has one more for each node, so its tails cost as little in any dimension
_FALSE_ALARM = 0.2  # the chance that any one of the quantiles strays beyond its margin
_SCORES = ndtri(np.array(PROBABILITIES))
_HALF_WIDTH = 0.25  # in normal scores, over which a quantile's slope is taken


@dataclass(frozen=True)
class SamplingCheck:
    """In posterior sds: the largest `error` of a quantile beyond its margin for chance, which is that of `at`, and
    the largest `standard_error` of any quantile. Both are None if the draws are too few to tell."""

    effective_draws: float
    error: float | None = None
    standard_error: float | None = None
    at: str = ""
    made: bool = True  # not for a large field


def check_by_sampling(
    conditionals: Conditionals,
    budget: Budget,
    design_rows: int,
    integration: Integration,
    marginals: Mixture,
    draws: int,
) -> SamplingCheck:
    model = conditionals.model
    if budget.expensive or model.size > MAX_NODES or model.anonymous:
        return SamplingCheck(0.0, made=False)
    rng = np.random.default_rng(0)
    theta, log_q = _draw_theta(integration, round(np.log2(draws / _REPLICATES / _DRAWS_FOR_EACH_THETA)), rng)
    limits, slopes = _reported(conditionals, integration, marginals)
    nodes, each = marginals.means.shape[1], draws // len(theta)
    log_weights, below = np.full((len(theta), each), -np.inf), np.zeros((len(theta), *limits.shape))
    for indices, points, corrected in _gaussians(conditionals, budget, design_rows, integration, theta):
        proposals = [_Proposal(conditionals, *pair, each, rng) for pair in zip(points, corrected, strict=True)]
        values = _log_likelihoods(conditionals, budget, proposals)
        for k, proposal, value in zip(indices, proposals, values, strict=True):
            log_weights[k] = np.nan_to_num(value + proposal.log_prior_ratio - log_q[k], nan=-np.inf, neginf=-np.inf)
            if np.isfinite(log_weights[k].max()):
                below[k, :, :nodes] = proposal.below(limits[:, :nodes], log_weights[k])
                below[k, :, nodes:] = model.natural(theta[k : k + 1]) < limits[:, nodes:]
    if not np.isfinite(log_weights.max()):
        return SamplingCheck(0.0)
    weights = np.exp(log_weights - log_weights.max())
    effective = float(weights.sum() ** 2 / (weights**2).sum())
    if effective < MIN_EFFECTIVE_DRAWS:
        return SamplingCheck(effective)
    gaps, noise = (slopes * scores for scores in _score_gaps(weights.sum(axis=1) / weights.sum(), below))
    names = [*reported_names(model), *model.parameters.names]
    return SamplingCheck(effective, float(gaps.max()), float(noise.max()), names[int(gaps.max(axis=0).argmax())])


def _draw_theta(integration: Integration, power: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """2^power points for each replicate in turn, and log q at them."""
    from scipy.stats import qmc

    design, weights = np.array([point.theta for point in integration.points]), integration.weights
    centre = weights @ design
    if not len(centre):
        return np.zeros((_REPLICATES, 0)), np.zeros(_REPLICATES)
    uniform = np.vstack([qmc.Sobol(len(centre), seed=rng).random_base2(power) for _ in range(_REPLICATES)])
    t = stdtrit(_DEGREES, np.clip(uniform, 1e-9, 1 - 1e-9))
    root = matrix_power((design - centre).T * weights @ (design - centre), 0.5)
    return centre + t @ root, -(_DEGREES + 1) / 2 * np.log1p(t**2 / _DEGREES).sum(axis=1)


def _reported(conditionals: Conditionals, integration: Integration, marginals: Mixture) -> tuple[Floats, Floats]:
    """The quantiles of the nodes and then the hyperparameters, (3, m), and their slopes in sds for a normal score."""
    scores = (_SCORES + _HALF_WIDTH * np.array([[-1], [0], [1]])).ravel()
    columns, sds = [marginals.quantiles(tuple(ndtr(scores)))], [*marginals.sd]
    for marginal, entry in zip(integration.marginals, conditionals.model.parameters.entries, strict=True):
        columns.append(entry.hyper.natural(marginal.at_score(scores))[:, None])
        sds.append(marginal.summary(entry.hyper)[1])
    lower, limits, upper = np.split(np.hstack(columns), 3)
    return limits, (upper - lower) / (2 * _HALF_WIDTH * np.maximum(sds, 1e-150))


def _gaussians(
    conditionals: Conditionals, budget: Budget, design_rows: int, integration: Integration, theta: Floats
) -> Iterator[tuple[list[int], list[Conditional], list[CorrectedGaussian]]]:
    """Batch by batch, at those θ whose density is not negligible: their positions, modes and corrected means."""
    design, modes = (np.array([getattr(point, name) for point in integration.points]) for name in ("theta", "mode"))
    best = [int(integration.weights.argmax())]
    peak = conditionals.find_modes(design[best], modes[best], np.inf)[0].log_density
    for first in range(0, len(theta), budget.batch):
        some = theta[first : first + budget.batch]
        starts = modes[[np.square(design - point).sum(axis=1).argmin() for point in some]]
        found = dict(enumerate(conditionals.find_modes(some, starts, 0.01, peak), first))
        if kept := {k: point for k, point in found.items() if point.log_density > peak - NEGLIGIBLE_DROP}:
            yield list(kept), list(kept.values()), Corrector(conditionals, design_rows)(list(kept.values()), False)


class _Proposal:
    """Draws `x` at one θ, with `log_prior_ratio` = log p(θ) p(x | θ) / q(x | θ), up to a constant."""

    def __init__(
        self,
        conditionals: Conditionals,
        point: Conditional,
        corrected: CorrectedGaussian,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        assert point.factor is not None and point.curvature is not None
        field, model = conditionals.field, conditionals.model
        self._model, self._gaussian, self.theta = model, corrected, point.theta
        free = model.size - sum(effect.latent.constraints.shape[0] for effect in model.effects)
        self._degrees = degrees = _DEGREES + free
        steps = point.factor.sample(rng, count) * np.sqrt(degrees / rng.chisquare(degrees, (count, 1)))
        self.x = corrected.mean + steps
        prior, away = field.precision(self.theta), self.x - model.prior_mean(self.theta)
        distances = (steps @ field.pattern.matrix(field.posterior_precision(prior, point.curvature)) * steps).sum(
            axis=1
        )
        log_q = point.factor.log_det / 2 - (degrees + free) / 2 * np.log1p(distances / degrees)
        log_prior = field.log_normaliser(self.theta) - (away @ field.pattern.matrix(prior) * away).sum(axis=1) / 2
        self.log_prior_ratio = model.parameters.log_priors(self.theta).sum() + log_prior - log_q

    def below(self, limits: Floats, log_weights: Floats) -> Floats:
        """The probability given θ that each reported node lies below its `limits`, (3, m)."""
        model, gaussian, count = self._model, self._gaussian, len(log_weights)
        sds = np.sqrt(np.maximum(reported_variances(model, gaussian.covariance[None]), 1e-300))
        under_q = stdtr(self._degrees, (limits - reported_means(model, gaussian.mean[None])) / sds)
        weights = np.exp(log_weights - log_weights.max())
        is_below = reported_means(model, self.x)[:, None] < limits
        return under_q + np.tensordot(weights / weights.mean() - 1, is_below, 1) / (count - 1)


def _log_likelihoods(conditionals: Conditionals, budget: Budget, proposals: list[_Proposal]) -> Floats:
    x = np.vstack([each.x for each in proposals])
    theta = np.repeat([each.theta for each in proposals], len(proposals[0].x), axis=0)
    parts = (slice(first, first + budget.batch) for first in range(0, len(x), budget.batch))
    answers = (conditionals.rounds.expand(theta[part], x[part], conditionals.orders) for part in parts)
    return np.concatenate([np.where(each.failed, -np.inf, each.value) for each in answers]).reshape(len(proposals), -1)


def _score_gaps(shares: Floats, below: Floats) -> tuple[Floats, Floats]:
    """In normal scores, how far each quantile is surely off, and its standard error. The arguments are by θ."""
    pooled = np.tensordot(shares, below, 1)
    residuals = (shares[:, None, None] * (below - pooled)).reshape(_REPLICATES, -1, *pooled.shape).sum(axis=1)
    errors = np.sqrt(_REPLICATES * residuals.var(axis=0, ddof=1))
    margin = errors * stdtrit(_REPLICATES - 1, 1 - _FALSE_ALARM / (2 * pooled.size))
    low, high = (ndtri(np.clip(pooled + side * margin, 1e-4, 1 - 1e-4)) - _SCORES[:, None] for side in (-1, 1))
    return np.maximum(np.maximum(low, -high), 0), errors * np.sqrt(2 * np.pi) * np.exp(_SCORES[:, None] ** 2 / 2)
