"""Corrects Laplace's value of log p(θ, y) for effects that rest on few events, whose sd it underestimates.

From the sites' sums, which `fedinla.local.second_order` defines, the next term of Laplace's expansion is

    value + ½ tᵀΣt + 1/12 Σⱼ skewsⱼ²,   where t is the `trace_gradient`.

That takes one round, and shows whether a correction matters. If it does, `fedinla.inla.propagation` gives a better one
where it can.

Shun, Z. and McCullagh, P. (1995). Laplace approximation of high dimensional integrals. Journal of the Royal
Statistical Society B 57, 749-760.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.budget import Budget
from fedinla.inla.conditional import Conditional, Conditionals
from fedinla.inla.propagation import Propagation
from fedinla.inla.search.maximise import TaylorExpansion, matrix_power
from fedinla.inla.workers import PointFactor

_WORTHWHILE = 0.03  # in sds of θ
_FAR = 0.3  # in sds of θ: Laplace's mode then understates the need for quadrature
_TAIL = 2.0  # in sds of θ: about where its reported limits lie
_FURTHEST_DROP = 200.0
_LONGEST_STEP = 0.3  # in θ


@dataclass(frozen=True)
class SecondOrder:
    """`shift` is how far it moves the mode of θ, and `moved` the same in sds. A slight one is taken as constant."""

    conditionals: Conditionals
    centre: Conditional
    at_mode: float
    shift: Floats
    moved: float
    propagation: Propagation | None = None

    def at(self, points: Sequence[Conditional]) -> Floats:
        if self.moved < _WORTHWHILE and not self.propagation:
            return np.full(len(points), self.at_mode)
        at_mode, found = self.at_mode, np.full(len(points), np.nan)
        centre, *refitted = (
            self.propagation.refit([self.centre, *points]) if self.propagation and self.propagation.wanted else [None]
        )
        if centre is not None:
            at_mode = centre.log_density - self.centre.log_density
            found[:] = [
                each.log_density - point.log_density if each else np.nan
                for each, point in zip(refitted, points, strict=True)
            ]
        elif self.propagation:
            self.propagation.wanted = False
        if self.conditionals.model.mixture:  # the series does not hold
            found[np.isnan(found)] = at_mode
        if left := np.flatnonzero(np.isnan(found)).tolist():
            found[left] = _corrections(self.conditionals, [points[k] for k in left], self.at_mode)
            found[left] += at_mode - self.at_mode
        # Far out the series can diverge, and must not raise a peak of its own there.
        drops = np.clip([self.centre.log_density - point.log_density for point in points], 0, _FURTHEST_DROP)
        bounds = 0.5 + 2 * self.moved * np.sqrt(2 * drops)
        if centre is not None and self.propagation and self.propagation.by_groups:
            bounds[[each is not None for each in refitted]] = np.inf
        return at_mode + np.clip(found - at_mode, -bounds, bounds)


def find_second_order(
    conditionals: Conditionals, budget: Budget, taylor: TaylorExpansion, propagation: Propagation | None = None
) -> SecondOrder | None:
    """None where nothing is left to Laplace's method, the series does not hold, or it is too expensive."""
    model, dimension = conditionals.model, len(taylor.centre.theta)
    refined = model.study.inference.approximation == "refined"
    if not refined or model.quadratic or conditionals.orders or not (model.effects or model.private):
        return None
    if model.partial and not model.has_inner_groups:
        return None
    propagation = propagation if propagation and propagation.of_rows and not budget.many_rows else None
    if (model.mixture and not propagation) or budget.expensive or 2 * dimension + 1 > budget.batch:
        return None
    axes = matrix_power(taylor.information, -0.5)
    lengths = np.minimum(1, _LONGEST_STEP / np.abs(axes).max(axis=1, initial=0))
    steps = np.vstack([np.zeros(dimension), lengths[:, None] * axes, -lengths[:, None] * axes])
    points = conditionals.find_modes(
        taylor.centre.theta + steps, taylor.centre.mode + steps @ taylor.mode_jacobian.T, np.inf
    )
    values = _corrections(conditionals, points, np.nan)
    if not np.isfinite(values).all():
        return None
    slopes = (values[1 : dimension + 1] - values[dimension + 1 :]) / (2 * lengths)
    moved = float(np.linalg.norm(slopes))
    if propagation:
        bends = (values[1 : dimension + 1] + values[dimension + 1 :] - 2 * values[0]) / lengths**2
        in_tails = np.linalg.norm(np.abs(slopes) + _TAIL * np.abs(bends))
        if in_tails >= _WORTHWHILE / (2 if propagation.every_third else 1):
            propagation.wanted = True
            if propagation.by_groups is None and moved >= _FAR:
                propagation.by_groups = True
        elif model.mixture:
            return None
    shift = slopes @ axes * (moved >= _WORTHWHILE)
    used = propagation if propagation and propagation.wanted else None
    return SecondOrder(conditionals, taylor.centre, float(values[0]), shift, moved, used)


def _corrections(conditionals: Conditionals, points: Sequence[Conditional], otherwise: float) -> Floats:
    found = np.full(len(points), otherwise)
    factors = {k: point.factor for k, point in enumerate(points) if point.factor is not None}
    if not factors:
        return found
    theta, modes = np.array([points[k].theta for k in factors]), np.array([points[k].mode for k in factors])
    covariance = np.array(conditionals.workers.each(PointFactor.covariance, factors.values()))
    answer = conditionals.rounds.second_order(theta, modes, covariance)
    for row, (k, factor) in enumerate(factors.items()):
        if not answer.failed[row]:
            trace_gradient, skews = answer.trace_gradient[row], answer.skews[row]
            found[k] = answer.value[row] + trace_gradient @ factor.solve(trace_gradient) / 2 + skews @ skews / 12
    return found
