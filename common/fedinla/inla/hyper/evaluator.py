"""Evaluates log p(θ, y) around its mode, and remembers every point."""

from collections.abc import Iterator

import numpy as np

from fedinla.arrays import Floats
from fedinla.hypers import Kind
from fedinla.inla.budget import Budget
from fedinla.inla.conditional import NEGLIGIBLE_DROP, Conditional, Conditionals
from fedinla.inla.hyper.distances import squared_distances
from fedinla.inla.search.analytic import AnalyticDerivatives
from fedinla.inla.search.maximise import TaylorExpansion, matrix_power
from fedinla.inla.second_order import SecondOrder

_TOLERANCE = 1e-3
_MOST_KNOWN = 400  # points that a start is interpolated from
_KERNEL_WIDTH = 5.0  # in sds
_TRUSTED_STEP = 1.5  # how far in θ the latent mode follows its tangent
_STEP = 1e-3  # in θ, of central differences


class Evaluator:
    """`mode` and `covariance` are those of the Gaussian approximation.

    `theta` and `log_density` list every point, and so do the log-likelihood's `gradients`, which may be NaN.
    """

    def __init__(
        self,
        conditionals: Conditionals,
        budget: Budget,
        taylor: TaylorExpansion,
        at_mode: bool,
        second: SecondOrder | None = None,
    ) -> None:
        self.conditionals, self.budget, self.taylor, self._second = conditionals, budget, taylor, second
        self.mode = taylor.centre.theta + (taylor.newton_step if at_mode else 0.0) + (second.shift if second else 0.0)
        # Points that Laplace's value ranks low can matter once it is corrected.
        self._peak = taylor.centre.log_density - (second.moved * (second.moved / 2 + 2) if second else 0.0)
        self.covariance = taylor.covariance
        self.theta, self.gradients = np.zeros((2, 0, len(self.mode)))
        self.log_density = np.zeros(0)
        self._whitening = matrix_power(taylor.information, 0.5)
        kinds = conditionals.model.parameters.kinds
        self._limits = np.reshape([_limits(*pair) for pair in zip(kinds, self.mode, strict=True)], (-1, 2)).T
        # Modes are kept less what the family's hyperparameters add to the predictor, which may be far from linear.
        centre = taylor.centre.theta
        self._known = [(centre, taylor.centre.mode - self._level(centre))]
        slopes = [
            (self._level(centre + step) - self._level(centre - step)) / (2 * _STEP)
            for step in _STEP * np.eye(len(centre))
        ]
        self._tangent = taylor.mode_jacobian.T - np.reshape(slopes, taylor.mode_jacobian.T.shape)

    def batches(self, theta: Floats, with_gradients: bool = False, slack: float = 1.0) -> Iterator[list[Conditional]]:
        """In as few batches as memory allows: one, unless the field is large."""
        preconditioner = self.taylor.centre.factor if self.budget.expensive else None
        log_priors = self.conditionals.model.parameters.log_priors
        for some in np.split(theta, range(self.budget.batch, len(theta), self.budget.batch)) if len(theta) else ():
            within = np.clip(some, *self._limits)
            starts = self._starts(within)
            points = self.conditionals.find_modes(
                within, starts, slack * _TOLERANCE, self._peak, preconditioner=preconditioner
            )
            values = np.array([point.log_density for point in points])
            values += (log_priors(some) - log_priors(within)).sum(axis=1)
            for asked, point, value in zip(some, points, values, strict=True):
                if value > self._peak - NEGLIGIBLE_DROP:
                    self._known.append((asked, point.mode - self._level(asked)))
            gradients = AnalyticDerivatives(self.conditionals).gradients(points) if with_gradients else np.nan
            self.theta = np.vstack([self.theta, some])
            self.log_density = np.append(self.log_density, values + (self._second.at(points) if self._second else 0))
            self.gradients = np.vstack([self.gradients, gradients * (some == within)])
            yield points
            points.clear()  # lets go of their factors before the next batch makes its own

    def evaluate(self, theta: Floats, with_gradients: bool = False, slack: float = 1.0) -> Floats:
        """(K,), and −∞ where there is no value."""
        for _ in self.batches(theta, with_gradients, slack):
            pass
        return self.log_density[len(self.log_density) - len(theta) :]

    def _starts(self, theta: Floats) -> Floats:
        """Guesses at the latent mode: the tangent at the mode, and a kernel interpolant of how known points left it."""
        some = self._known[:: 1 + len(self._known) // _MOST_KNOWN]
        known, modes = (np.array(column) for column in zip(*some, strict=True))
        indices = np.vstack([known, theta]) - known[0]
        # The latent field stops moving as an sd goes to zero, so far from the mode θ counts for less.
        indices = _TRUSTED_STEP * np.arctan(indices / _TRUSTED_STEP)
        whitened = indices @ self._whitening
        kernel = 1 / np.sqrt(1 + squared_distances(whitened, whitened[: len(known)]) / _KERNEL_WIDTH**2)
        shares = np.linalg.solve(kernel[: len(known)] + 1e-5 * np.eye(len(known)), kernel[len(known) :].T).T
        along_tangent = (indices[len(known) :] - shares @ indices[: len(known)]) @ self._tangent
        return modes[0] + shares @ (modes - modes[0]) + along_tangent + [self._level(point) for point in theta]

    def _level(self, theta: Floats) -> Floats:
        """(n,): nodes that put the predictor at the first site's level, at θ (d,)."""
        model = self.conditionals.model
        own, fixed = model.families[model.plan.sites[0]], model.fixed
        shift = own.family.predictor_level(fixed.level, list(theta[own.indices])) - fixed.level
        return np.append(shift * fixed.constant, np.zeros(model.size - fixed.size))


def _limits(kind: Kind, mode: float) -> tuple[float, float]:
    """Beyond these values of θ the likelihood is at its limit, and computing it would give only rounding error."""
    if kind in ("rho", "probability"):
        reach = max(7.0 if kind == "rho" else 14.0, abs(mode) + 1)
        return -reach, reach
    if kind == "range":
        return -np.inf, mode + 5
    return (mode - 5.5, np.inf) if kind == "sd" else (-np.inf, np.inf)
