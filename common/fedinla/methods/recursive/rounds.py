"""The questions of a fit, answered by the new batch's sites and by the tables of the earlier batches together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.rounds import Corrections, Expansions, Orders, Rounds, Sensitivity
from fedinla.methods.recursive.quadratics import Quadratics
from fedinla.methods.recursive.table import Table
from fedinla.model import Model
from fedinla.sites import Sites

_THETA_STEP = 1e-3


class RoundsWithTables(Rounds):
    """A table answers as a site would whose log-likelihood is quadratic in x. So the exact method runs unchanged."""

    def __init__(self, model: Model, sites: Sites, tables: Sequence[Table]) -> None:
        super().__init__(model, sites)
        self.tables = tables

    def stored(self, theta: Floats, x: Floats, rough: bool = False) -> Quadratics:
        """The earlier batches' log-likelihood at θ (K, d), around x (K, n)."""
        layout = self.model.layout
        nothing = Quadratics(x, np.zeros(len(x)), np.zeros(x.shape), np.zeros((len(x), layout.nnz)))
        with np.errstate(all="ignore"):  # a wild point overflows, and the search backs off from it
            return reduce(lambda total, table: total.plus(table.at(theta, rough), layout), self.tables, nothing)

    def expand(self, theta: Floats, x: Floats, orders: Orders | list[Orders]) -> Expansions:
        new, old = super().expand(theta, x, orders), self.stored(theta, x)
        return Expansions(new.failed, new.value + old.value, new.gradient + old.gradient, new.curvature + old.curvature)

    def sensitivity(self, theta: Floats, x: Floats, orders: Orders, covariance: Floats) -> list[Sensitivity]:
        return list(map(self._with_stored, super().sensitivity(theta, x, orders, covariance), theta, x, covariance))

    def _with_stored(self, new: Sensitivity, theta: Floats, x: Floats, covariance: Floats) -> Sensitivity:
        theta_gradient, theta_curvature, mixed_derivatives = (
            new.theta_gradient.copy(),
            new.theta_curvature.copy(),
            new.mixed_derivatives.copy(),
        )
        for j in self.model.site_indices if self.tables else ():
            steps = np.outer([-_THETA_STEP, 0, _THETA_STEP], np.arange(len(theta)) == j)
            old = self.stored(theta + steps, np.tile(x, (3, 1)))
            traces = np.array([self.model.layout.trace(covariance, curvature) for curvature in old.curvature])
            below, middle, above = old.value - traces / 2
            theta_gradient[j] += (above - below) / (2 * _THETA_STEP)
            theta_curvature[j] += (2 * middle - above - below) / _THETA_STEP**2
            mixed_derivatives[j] += (old.gradient[2] - old.gradient[0]) / (2 * _THETA_STEP)
        return replace(
            new, theta_gradient=theta_gradient, theta_curvature=theta_curvature, mixed_derivatives=mixed_derivatives
        )

    def correct(
        self, theta: Floats, x: Floats, orders: Orders, covariance: Floats, mean: Floats, directions: Floats
    ) -> Corrections:
        new, old = super().correct(theta, x, orders, covariance, mean, directions), self.stored(theta, x)
        gradient_shift = old.around(mean, self.model.layout).gradient - old.gradient
        return replace(new, gradient_shift=new.gradient_shift + gradient_shift, curvature=new.curvature + old.curvature)
