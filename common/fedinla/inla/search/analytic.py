"""The gradient of log p(θ | y) from one selected inverse, and the average information as its curvature.

With Σ = (Q + H)⁻¹ at the mode x, and G and t = `trace_gradient` as in `Sensitivity`, component j of the gradient is

    ∂ⱼ log p(θ) + ½ ∂ⱼ log |Q| − ½ xᵀ(∂ⱼQ)x − ½ tr(Σ ∂ⱼQ) + ∂ⱼG + tᵀ ∂ⱼx.

The prior's part of the average information is ½ Mᵀ(Q⁻¹ − Σ)M, where column j of M is (∂ⱼQ)x. BFGS updates from the
last few steps then correct it.

Gilmour, A. R., Thompson, R. and Cullis, B. R. (1995). Average information REML: an efficient algorithm for variance
parameter estimation in linear mixed models. Biometrics 51, 1440-1450.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.conditional import Conditional, Conditionals
from fedinla.inla.rounds import Sensitivity
from fedinla.inla.search.maximise import TaylorExpansion, failed_at, matrix_power
from fedinla.inla.workers import PointFactor

_STEP = 1e-4  # in θ, of central differences
_TOLERANCE = 1e-3  # of the latent mode's decrement, near the mode of θ
_SECANTS_KEPT = 3
_SECANT_REACH = 100.0  # a squared length in sds; longer steps say little about the curvature here


class _Slopes(NamedTuple):
    """The log-likelihood's `gradient`, the sites' derivatives, and the prior's mixed derivatives M."""

    gradient: Floats
    sites: Sensitivity
    prior_mixed: Floats


class AnalyticDerivatives:
    def __init__(self, conditionals: Conditionals) -> None:
        self._conditionals, self._field, self._model = conditionals, conditionals.field, conditionals.model
        self._secants: list[tuple[Floats, Floats]] = []

    def at(self, theta: Floats, start: Floats, last: TaylorExpansion | None) -> TaylorExpansion:
        taylor = self._differentiate(theta, start, last)
        if last is None or taylor.centre.failure:
            return taylor
        self._secants.append((theta - last.centre.theta, last.gradient - taylor.gradient))
        information = matrix_power(taylor.information, 1)
        for step, change in self._secants[-_SECANTS_KEPT:]:
            predicted = information @ step
            if step @ predicted < _SECANT_REACH and step @ change > 0.1 * step @ predicted:
                information += np.outer(change, change) / (step @ change) - np.outer(predicted, predicted) / (
                    step @ predicted
                )
        return replace(taylor, information=information)

    def with_hessian(self, taylor: TaylorExpansion, batch: int) -> TaylorExpansion:
        """With differences of the gradient, at `batch` points a time, in place of the average information."""
        basis, centre, gradients = 0.3 * matrix_power(taylor.information, -0.5), taylor.centre, []
        for steps in np.split(basis, range(batch, len(basis), batch)):
            starts = centre.mode + steps @ taylor.mode_jacobian.T
            near = self._conditionals.find_modes(centre.theta + steps, starts, _TOLERANCE, preconditioner=centre.factor)
            of_priors = [self._model.parameters.prior_derivatives(point.theta, rounded=True)[0] for point in near]
            gradients += list(self.gradients(near) + of_priors)
        if np.isnan(gradients).any():
            return taylor
        information = np.linalg.solve(basis, taylor.gradient - np.array(gradients))
        return replace(taylor, information=(information + information.T) / 2)

    def gradients(self, points: Sequence[Conditional]) -> Floats:
        """(K, d): of the log-likelihood of θ, in one round. NaN where there is none."""
        unknown = np.full(len(self._model.parameters), np.nan)
        return np.array([each.gradient if each else unknown for each in self._slopes(points)])

    def _differentiate(self, theta: Floats, start: Floats, last: TaylorExpansion | None) -> TaylorExpansion:
        """As `at`, with the plain average information."""
        tolerance = float(np.clip(_TOLERANCE * last.decrement, _TOLERANCE, 1.0)) if last else 1.0
        (centre,) = self._conditionals.find_modes(
            theta[None], start[None], tolerance, preconditioner=last.centre.factor if last else None
        )
        (slopes,) = self._slopes([centre])
        if slopes is None or centre.factor is None:
            return failed_at(centre)
        gradient, sites, prior_mixed = slopes
        of_prior, of_sites = np.hsplit(centre.factor.solve(np.hstack([prior_mixed, sites.mixed_derivatives.T])), 2)
        prior_gradient, prior_curvature = self._model.parameters.prior_derivatives(theta, rounded=True)
        information = 0.5 * (self._prior_products(centre, prior_mixed) - prior_mixed.T @ of_prior)
        information += (
            np.diag(sites.theta_curvature + np.maximum(prior_curvature, 0)) - sites.mixed_derivatives @ of_sites
        )
        return TaylorExpansion(centre, gradient + prior_gradient, information, of_sites - of_prior)

    def _slopes(self, points: Sequence[Conditional]) -> list[_Slopes | None]:
        conditionals, each = self._conditionals, self._conditionals.workers.each
        factors = {k: point.factor for k, point in enumerate(points) if point.factor is not None}
        if not factors:
            return [None] * len(points)
        usable = [points[k] for k in factors]
        theta, modes = np.array([point.theta for point in usable]), np.array([point.mode for point in usable])
        traces = each(lambda factor: self._field.traces(factor.theta, factor.selected_inverse()), factors.values())
        covariance = np.array([factor.covariance() for factor in factors.values()])
        answers = conditionals.rounds.sensitivity(theta, modes, conditionals.orders, covariance)
        found = dict(zip(factors, each(self._slopes_at, usable, factors.values(), traces, answers), strict=True))
        return [found.get(k) for k in range(len(points))]

    def _slopes_at(self, point: Conditional, factor: PointFactor, traces: Floats, sites: Sensitivity) -> _Slopes | None:
        if sites.failed:
            return None
        sites, mixed = self._with_moving_mean(sites, point), self._field.mixed_derivatives(point.theta, point.mode)
        gradient = self._normaliser_gradient(point.theta) - 0.5 * (point.mode @ mixed + traces)
        gradient += sites.theta_gradient + (sites.mixed_derivatives - mixed.T) @ factor.solve(sites.trace_gradient)
        return _Slopes(gradient, sites, mixed)

    def _with_moving_mean(self, sites: Sensitivity, centre: Conditional) -> Sensitivity:
        """Where the coefficients' prior mean m follows θ, −½ (x − m)ᵀ P (x − m) depends on θ as a site's term does."""
        model, theta, fixed = self._model, centre.theta, slice(self._model.fixed.size)
        steps = _STEP * np.eye(len(theta))
        slopes = np.array([model.prior_mean(theta + h) - model.prior_mean(theta - h) for h in steps]) / (2 * _STEP)
        mixed = np.zeros(slopes.shape)
        mixed[:, fixed] = slopes[:, fixed] @ model.fixed_prior.precision
        return replace(
            sites,
            theta_gradient=sites.theta_gradient + mixed @ (centre.mode - model.prior_mean(theta)),
            theta_curvature=sites.theta_curvature + (mixed * slopes).sum(axis=1),
            mixed_derivatives=sites.mixed_derivatives + mixed,
        )

    def _normaliser_gradient(self, theta: Floats) -> Floats:
        """Of ½ log |Q(θ)|."""
        at = self._field.log_normaliser
        return np.array([at(theta + h) - at(theta - h) for h in _STEP * np.eye(len(theta))]) / (2 * _STEP)

    def _prior_products(self, centre: Conditional, prior_mixed: Floats) -> Floats:
        """Mᵀ Q⁻¹ M, for the prior's mixed derivatives M (n, d)."""
        products = np.zeros((len(centre.theta),) * 2)
        for effect in self._model.effects:
            own = prior_mixed[effect.nodes][:, effect.indices]
            products[np.ix_(effect.indices, effect.indices)] = own.T @ effect.latent.solve(
                centre.theta[effect.indices], own
            )
        return products
