"""Evaluates log p(θ, y) around its mode, and remembers every point."""

from collections.abc import Iterator

import numpy as np

from fedinla.arrays import Floats
from fedinla.inference.budget import Budget
from fedinla.inference.conditional import Conditional, Conditionals
from fedinla.inference.search.climb import Local, matrix_power

_TOLERANCE = 1e-3
_TRUSTED_STEP = 1.0  # how far in θ the latent mode follows its tangent


class Explorer:
    """`mode` and `covariance` are those of the Gaussian approximation; `theta` and `log_density` list every point."""

    def __init__(self, conditionals: Conditionals, budget: Budget, local: Local, at_mode: bool) -> None:
        self.conditionals, self.budget, self.local = conditionals, budget, local
        self.mode = local.centre.theta + (local.newton_step if at_mode else 0.0)
        self.covariance = local.covariance
        self.theta = np.zeros((0, len(self.mode)))
        self.log_density = np.zeros(0)
        self._whitening = matrix_power(local.information, 0.5)
        self._known = [(local.centre.theta, local.centre.mode)]

    def batches(self, theta: Floats) -> Iterator[list[Conditional]]:
        """In as few batches as memory allows: one, unless the field is large."""
        guide = self.local.centre.factor if self.budget.dear else None
        for first in range(0, len(theta), self.budget.batch):
            some = theta[first : first + self.budget.batch]
            starts = np.array([self.start_for(point) for point in some])
            points = self.conditionals.settle(some, starts, _TOLERANCE, self.local.centre.log_density, guide=guide)
            for point in points:
                self.remember(point.theta, point.log_density, point.mode)
            yield points
            points.clear()  # lets go of their factors before the next batch makes its own

    def evaluate(self, theta: Floats) -> Floats:
        """(K,), and −∞ where there is no value."""
        return np.concatenate([[point.log_density for point in points] for points in self.batches(theta)])

    def remember(self, theta: Floats, log_density: float, latent_mode: Floats) -> None:
        self.theta, self.log_density = np.vstack([self.theta, theta]), np.append(self.log_density, log_density)
        if np.isfinite(log_density):
            self._known.append((theta, latent_mode))

    def start_for(self, theta: Floats) -> Floats:
        """A guess at the latent mode, from the nearest point that has one."""
        known = np.array([point for point, _ in self._known])
        nearest = int(np.argmin(np.round((((known - theta) @ self._whitening) ** 2).sum(axis=1), 4)))
        step = theta - known[nearest]
        # The tangent was found at the mode, and means little for a component that is far from it.
        trust = 1 / (1 + ((theta - self.mode) / _TRUSTED_STEP) ** 2)
        return self._known[nearest][1] + self.local.drift @ (trust * step)
