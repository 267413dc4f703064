"""The posterior of a regression given its noisy releases, which are all that is known of the rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.hyper.marginal import GRID_SIZE, HyperMarginal
from fedinla.inla.latent import CorrectedGaussian
from fedinla.methods.noisy.bound import Bound
from fedinla.methods.noisy.columns import is_measured, remeasured
from fedinla.methods.noisy.releases import Releases
from fedinla.methods.noisy.search import Score, mean_weight, search
from fedinla.methods.summary import build_result, exchange_summary, latent_marginals
from fedinla.model import Model
from fedinla.model.declared import declared_plan, offset_range, response_range
from fedinla.plan import Moments, Plan
from fedinla.questions.noisy import RESIDUALS, TOTALS, TOTALS_WEIGHTS, schedule
from fedinla.results.result import Result
from fedinla.wording import quoted_list

_SWAMPED = 5.0  # an interval this many times as wide as without privacy is mostly noise
_REMEDY = "Raise epsilon, narrow the declared ranges, use fewer terms, or add rows."
_CAP_IN_SDS, _CAP_NOISE = 4.0, 0.3  # a residual's cap is higher if the noise stays below this share of sampling's
_LEVEL_ERROR = 0.3  # in a level's predictor. Without events, each step moves it by 1, which gives 0.5
_LEAST_WEIGHT = 0.6  # the mean weight of rows under the tightest bound
_SD_POINTS = 15


class _Totals(NamedTuple):
    """Noisy. `level` is the predictor, less the offset, that gives the `mean` response."""

    rows: float
    rows_sd: float
    mean: float
    level: float
    clamped: float
    clamped_sd: float


@dataclass(frozen=True)
class _Gaussian:
    """The nodes' posterior at one dispersion. `curvature` is the likelihood's."""

    mean: Floats
    covariance: Floats
    curvature: Floats

    @classmethod
    def of(cls, model: Model, score: Score, dispersion: float) -> "_Gaussian":
        prior, mean = model.fixed_prior, score.point
        for _ in range(3):  # the noise depends a little on the estimate
            curvature, linear = score.likelihood(dispersion, mean)
            covariance = np.asarray(np.linalg.inv(curvature + prior.precision), dtype=float)
            mean = covariance @ (linear + prior.precision @ prior.mean)
        return cls(mean, covariance, curvature)

    def at(self, model: Model, theta: Floats) -> CorrectedGaussian:
        entries = model.layout.rows, model.layout.cols
        return CorrectedGaussian(
            theta, self.mean, self.mean, self.covariance[entries], self.curvature[entries], np.zeros(0)
        )


def fit_regression(releases: Releases) -> Result:
    study, plan = releases.study, declared_plan(releases.study, releases.sites.names)
    _ = Model(study, plan).fixed_prior  # whatever is wrong with the study shows before anything is spent
    totals = _totals(releases)
    declared = Model(study, _with_totals(plan, totals))
    bound = Bound.of(study, declared.size, totals.rows, totals.mean, releases.excess)
    final = search(releases, declared, bound)
    model, to_nodes = remeasured(declared, Score.mean(final).information())
    score, is_converged = _near_scores(model, [each.in_nodes(to_nodes) for each in final], totals.rows * bound.variance)

    thetas, weights, hypers = np.zeros((1, 0)), np.ones(1), []
    if study.distribution.hypers:
        hypers = [_residual_sd(releases, model, score, totals, declared.fixed.basis @ np.linalg.inv(to_nodes))]
        nodes = np.linspace(-3.5, 3.5, _SD_POINTS)
        thetas, weights = hypers[0].at_score(nodes)[:, None], np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    dispersions = np.exp(2 * thetas.sum(axis=1))
    points = [
        _Gaussian.of(model, score, each).at(model, theta) for theta, each in zip(thetas, dispersions, strict=True)
    ]
    marginals = latent_marginals(model, points, weights)

    # The first figure is too low where the rows' risks differ much, and the second is near 1 where few are weighted.
    weight = max(mean_weight(model, bound, score), score.sampling_share**3)
    plain = np.linalg.inv(score.information() / weight / np.median(dispersions) + model.fixed_prior.precision)
    natural = model.fixed.to_natural
    widths = np.maximum(marginals.sd / np.sqrt(np.einsum("ij,jk,ik->i", natural, plain, natural)), 1)
    summary = exchange_summary(model, "exact", releases.sites.traffic) | {
        "approximate": False,
        "solver": None,
        "converged": is_converged,
        "privacy": {
            "width": float(np.median(widths)),
            "widths": dict(zip(model.fixed.names, widths.tolist(), strict=True)),
        },
        "warnings": list(_warnings(model, score, totals, widths, is_converged)),
    }
    return build_result(model, points, marginals, hypers, summary)


def _totals(releases: Releases) -> _Totals:
    """A sum that is lost in its noise is taken to be of the noise's size."""
    study, answer = releases.study, releases.ask(TOTALS)
    sums, sds = answer.sums / TOTALS_WEIGHTS, answer.sd / np.array(TOTALS_WEIGHTS)
    outcome, rest, _, offset = np.maximum(sums, sds)
    rows, (low, high), (least, most) = outcome + rest, response_range(study), offset_range(study)
    mean, share = low + (high - low) * outcome / rows, min(offset / rows, 1.0)
    family, typical = study.distribution, 0.0
    if study.terms.offsets:
        typical = most + math.log(share) if family.counts else least + (most - least) * share
    level = mean if family.has_units else float(family.predictor_at(np.array(mean), ()))
    return _Totals(rows, sds[0] * math.sqrt(2), mean, level - typical, sums[2], sds[2])


def _with_totals(plan: Plan, totals: _Totals) -> Plan:
    predictor = Moments(mean=totals.level, sd=plan.predictors[""].sd)
    return plan.model_copy(update={"rows": max(round(totals.rows), 1), "predictors": {"": predictor}})


def _near_scores(model: Model, final: list[Score], total: float) -> tuple[Score, bool]:
    """The mean of as many of the last scores as were taken near the estimate, and whether any was.

    If a point's predictors are off by δ in root mean square, its linear equation is off by up to δ²/2. It is near if
    that is below the posterior sd of the mean predictor, and that error then counts as noise, shared among all
    directions. No single level may be far off either. `total` is the rows' curvature at the mean response.
    """
    if model.quadratic:
        return Score.mean(final), True
    fixed = model.fixed
    spans = np.where([bool(each.parts) for each in fixed.columns], math.sqrt(12), 1.0) * ~is_measured(model)
    for first in range(len(final)):
        score = Score.mean(final[first:])
        found, information = _Gaussian.of(model, score, 1.0), score.information()
        gaps = np.array([each.point for each in final[first:]]) - found.mean
        # Near separation, few rows have any curvature left.
        held = min(
            total, fixed.constant @ information @ fixed.constant / _LEAST_WEIGHT if fixed.spans_constant else total
        )
        error = np.einsum("ki,ij,kj", gaps, information, gaps) / len(gaps) / held / 2
        # A level without events moves at every step, but the noise hides its last moves.
        drift = (final[0].point - found.mean) / 2
        of_levels = (spans**2 * np.maximum(np.mean(gaps**2, axis=0), drift**2)).max() / 2
        if error**2 < np.trace(information @ found.covariance) / model.size / held and of_levels < _LEVEL_ERROR:
            misfit = error**2 * held * np.trace(score.curvature).clip(0) / model.size**2
            return replace(score, gradient_sd=math.sqrt(score.gradient_sd**2 + misfit)), True
    return score, False


def _residual_sd(releases: Releases, model: Model, score: Score, totals: _Totals, to_sites: Floats) -> HyperMarginal:
    """Of log σ, from sums of squared residuals. The first, which no residual is too large for, sets the second's cap.

    The sum has the mean (n − p) σ² plus what the coefficients' noise adds, and n is itself noisy. `to_sites` gives the
    coefficients of the sites' columns.
    """
    (low, high), information = response_range(model.study), score.information()
    cap = high - low + np.ptp(offset_range(model.study))
    near = _Gaussian.of(model, score, model.unit**2)
    last = [each for each in schedule(model.study) if each.kind == RESIDUALS][-1]
    for release in (each for each in schedule(model.study) if each.kind == RESIDUALS):
        answer = releases.ask(RESIDUALS, point=to_sites @ near.mean, cap=np.array([cap]))
        squares, noise = answer.sums[0] * cap**2, answer.sd * cap**2
        most = (max(squares, 0) + 2 * noise) / totals.rows
        allowed = _CAP_NOISE * math.sqrt(2 * totals.rows) / (answer.sd * math.sqrt(release.rho / last.rho))
        cap = min(cap, math.sqrt(most * max(_CAP_IN_SDS**2, allowed)))
    excess = np.linalg.eigvals(information @ _Gaussian.of(model, score, 0.0).covariance).real.clip(
        0, model.unit**2 * totals.rows
    )

    def log_density(theta: Floats) -> Floats:
        variance, free = np.exp(2 * theta), max(totals.rows - model.size, 1)
        spread = noise**2 + 2 * excess @ excess + variance**2 * (2 * free + totals.rows_sd**2)
        misfit = (squares - excess.sum() - free * variance) ** 2 / spread
        return model.parameters.log_priors(theta[:, None])[:, 0] - (misfit + np.log(spread)) / 2

    grid = math.log(high - low) + np.linspace(-25, 3, 40 * GRID_SIZE)
    held = np.flatnonzero((values := log_density(grid)) > values.max() - 12)
    grid = np.linspace(grid[max(held[0] - 1, 0)], grid[min(held[-1] + 1, len(grid) - 1)], GRID_SIZE)
    return HyperMarginal.normalised(grid, log_density(grid))


def _warnings(model: Model, score: Score, totals: _Totals, widths: Floats, is_converged: bool) -> Iterator[str]:
    if not is_converged:
        yield (
            "The search did not reach the mode in the steps that [privacy] allows, so the estimates may be far off. "
            "That happens with very strong effects, a level with few events or none, or much noise."
        )
    values, vectors = np.linalg.eigh(score.curvature)
    # The share of each coefficient's variance that comes from directions whose curvature is lost in the noise.
    parts = (model.fixed.to_natural @ score.whitening @ vectors) ** 2 / np.maximum(values, score.noise_level / 2) ** 2
    is_lost = parts[:, values < score.noise_level].sum(axis=1) > parts.sum(axis=1) / 2
    if names := np.array(model.fixed.names)[is_lost].tolist():
        yield (
            f"The noise has swamped what the rows say about {quoted_list(names)}, so do not rely on those estimates. A "
            f"level may have few rows or none, or terms may be collinear. {_REMEDY}"
        )
    elif np.median(widths) > _SWAMPED:
        yield f"The noise swamps the sampling error: intervals are {np.median(widths):.0f} times as wide. {_REMEDY}"
    declared = model.study.privacy and model.study.privacy.sizes.rows
    if declared and totals.rows + 4 * totals.rows_sd < 0.8 * declared:
        yield (
            f"Only about {totals.rows:,.0f} rows took part, of the {declared:,} that the study expects. A row with a "
            "missing or unreadable value is left out without a word, so have each site run `fedinla check`."
        )
    if totals.clamped > max(4 * totals.clamped_sd, 0.01 * totals.rows):
        yield (
            f"About {min(totals.clamped / totals.rows, 1):.0%} of the rows had a value outside its declared range. It "
            "was clamped, which biases the estimates. Check the ranges and the sites' units."
        )
