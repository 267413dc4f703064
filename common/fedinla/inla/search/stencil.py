"""Derivatives of f = log p(θ | y) by finite differences, with the whole stencil in one batch. For cheap points.

With f measured from the centre, along axes eᵢ that are scaled by the posterior's sds:

    ∂ᵢf = (f(eᵢ) − f(−eᵢ)) / 2,   ∂ᵢ²f = f(eᵢ) + f(−eᵢ),   ∂ᵢ∂ⱼf = f(eᵢ + eⱼ) − f(eᵢ) − f(eⱼ).
"""

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.conditional import Conditionals
from fedinla.inla.search.maximise import TaylorExpansion, failed_at, matrix_power, searched_density
from fedinla.model import Model

_SLIGHT_STEP = 0.2  # in the nodes' units: a longer last step changes the curvature by too much for a rough expansion
_MANY_NODES = 300  # the tolerances are meant for a field of this size
_STEP_IN_SDS = 0.25
_MAX_STEP = 0.1
_LONG_STEP = 100.0  # in squared sds


def stencil_points(count: int) -> Floats:
    """(1 + 2d + d(d − 1)/2, d): the origin, each eᵢ, each −eᵢ, and eᵢ + eⱼ for i > j."""
    unit, (first, second) = np.eye(count), np.tril_indices(count, -1)
    return np.vstack([np.zeros(count), unit, -unit, unit[first] + unit[second]])


def stencil_derivatives(values: Floats, count: int) -> tuple[Floats, Floats]:
    """The gradient (d,) and the Hessian (d, d) at the origin, from the values at `stencil_points`."""
    first, second = np.tril_indices(count, -1)
    above, below, corners = np.split(values[1:] - values[0], [count, 2 * count])
    hessian = np.diag(above + below)
    hessian[first, second] = hessian[second, first] = corners - above[first] - above[second]
    return (above - below) / 2, hessian


def rough_slack(model: Model) -> float:
    """A factor for the latent mode's tolerance: a decrement δ leaves an error in log p(θ, y) that grows as √(nδ)."""
    return max(1.0, _MANY_NODES / max(model.size, 1))


class FiniteDifferences:
    """With `centre_first`, the first Newton step after a long move is taken at one point, for all."""

    def __init__(self, conditionals: Conditionals, centre_first: bool = False, rough: bool = False) -> None:
        self._conditionals, self._centre_first = conditionals, centre_first
        self._slack = rough_slack(conditionals.model) if rough and len(conditionals.model.parameters) else 1.0

    def at(self, theta: Floats, start: Floats, last: TaylorExpansion | None) -> TaylorExpansion:
        # Far from the mode the direction matters and the digits do not.
        tolerance = float(np.clip(0.02 * last.decrement, 1e-3, 1.0)) if last else 0.1
        taylor = self.expansion(theta, start, last, self._slack * tolerance)
        step, units = taylor.centre.last_step, self._conditionals.model.node_units
        if self._slack > 1 and step is not None and np.abs(step / units).max(initial=0) > _SLIGHT_STEP:
            return self.expansion(theta, taylor.centre.mode, last, tolerance)
        return taylor

    def expansion(
        self, theta: Floats, start: Floats, last: TaylorExpansion | None, tolerance: float
    ) -> TaylorExpansion:
        count = len(theta)
        floor = (_STEP_IN_SDS / _MAX_STEP) ** 2 * np.eye(count)
        basis = _STEP_IN_SDS * matrix_power(floor + (matrix_power(last.information, 1) if last else 3 * floor), -0.5)
        steps = stencil_points(count) @ basis
        starts = start + (steps @ last.mode_jacobian.T if last else np.zeros((len(steps), 1)))
        peak = last.centre.log_density if last else -np.inf
        if self._centre_first and last and last.decrement > _LONG_STEP:
            (centre,) = self._conditionals.find_modes(theta[None], start[None], np.inf)
            starts += centre.mode - start
        points = self._conditionals.find_modes(theta + steps, starts, tolerance, peak, together=True)
        if any(point.failure for point in points):
            return failed_at(next(point for point in points if point.failure))

        values = np.array([searched_density(self._conditionals.model, point) for point in points])
        gradient, hessian = stencil_derivatives(values, count)
        modes = np.array([point.mode for point in points[1 : 1 + 2 * count]]).reshape(2, count, len(start))
        inverse = np.linalg.inv(basis)
        mode_jacobian = (modes[0] - modes[1]).T / 2 @ inverse
        return TaylorExpansion(points[0], inverse @ gradient, -inverse @ hessian @ inverse, mode_jacobian)
