"""The product of the sites' Gaussians for the latent field at each point of a design, under the constraints."""

from dataclasses import dataclass, replace

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.budget import Budget
from fedinla.inla.laplace import laplace_value, penalised
from fedinla.inla.latent import CorrectedGaussian, credible_mean
from fedinla.inla.workers import PointFactor, workers_for
from fedinla.linalg import NotPositiveDefiniteError
from fedinla.model.field import Field
from fedinla.questions import model_request
from fedinla.questions.consensus import origin
from fedinla.sites import Sites, Summary


@dataclass(frozen=True)
class Combined:
    """The Gaussian at θ, with the sites' summed `curvature` on the layout.

    log_joint:   Laplace's value of log p(θ, y) from it, or −∞ where there is none.
    log_density: of θ, up to a constant: that, or the product of the sites' own.
    unconverged:   how many sites had no mode of their own here.
    non_gaussian:       as in `CorrectedGaussian`; known only after a review.
    """

    theta: Floats
    mode: Floats
    mean: Floats
    curvature: Floats
    log_joint: float = -np.inf
    log_density: float = -np.inf
    unconverged: int = 0
    non_gaussian: float = 0.0
    factor: PointFactor | None = None


class Combiner:
    def __init__(self, field: Field, budget: Budget, sites: Sites) -> None:
        self.field, self.model, self.budget, self._sites = field, field.model, budget, sites
        self._workers = workers_for(field)
        self._product = self.model.study.consensus.joint == "product"

    def combine(self, theta: Floats) -> list[Combined]:
        """One round, in which each site expands its likelihood at its own modes."""
        sums, x = self._sites.ask(model_request("local_fields", self.model, {"theta": theta})), origin(self.model)
        points = []
        for k, point in enumerate(theta):
            found = replace(self._solve(point, x, sums, k), unconverged=round(sums["unsettled"][k]))
            if self._product and np.isfinite(found.log_joint):
                density = -np.inf if found.unconverged else self._product_density(sums, k, point)
                found = replace(found, log_density=density)
            points.append(found)
        return points

    def review(self, points: list[Combined]) -> list[Combined]:
        """One round at the combined modes, for one Newton step with the variational correction in it."""
        covariance = [self.covariance(point) for point in (points[:1] if self.budget.expensive else points)]
        arrays = {
            "theta": np.array([point.theta for point in points]),
            "x": np.array([point.mode for point in points]),
            # A selected inverse is expensive, and the correction is small, so the centre's serves for a large field.
            "covariance": np.broadcast_to(np.array(covariance), (len(points), self.model.layout.nnz)),
        }
        sums, reviewed = self._sites.ask(model_request("review", self.model, arrays)), []
        for k, before in enumerate(points):
            after = self._solve(before.theta, before.mode, sums, k)
            after = replace(after, unconverged=before.unconverged, non_gaussian=float(sums["loose"][k]))
            keeps_density = self._product and np.isfinite(after.log_joint)
            reviewed.append(replace(after, log_density=before.log_density) if keeps_density else after)
        return reviewed

    def carried(self, near: Combined, theta: Floats) -> Combined:
        """A guess at the Gaussian at θ, from the sites' expansions at a point near it. Its density is that point's."""
        field = self.field
        try:
            change = field.precision(near.theta) - field.precision(theta)
            away = near.mode - self.model.prior_mean(near.theta)
            step = field.factor(theta, near.curvature).solve(field.pattern.multiply(change, away))
            x = self.model.prior_mean(theta) + away + step
        except NotPositiveDefiniteError:
            return Combined(theta, near.mode, near.mode, near.curvature)
        return replace(near, theta=theta, mode=x, mean=x, factor=None)

    def covariance(self, point: Combined) -> Floats:
        return (point.factor or self._workers.factor(point.theta, point.curvature)).covariance()

    def correct(self, point: Combined) -> CorrectedGaussian:
        covariance = self.covariance(point)
        mean = credible_mean(self.model, point.mode, point.mean, covariance)
        return CorrectedGaussian(point.theta, point.mode, mean, covariance, point.curvature, np.zeros(0))

    def _solve(self, theta: Floats, x: Floats, sums: Summary, k: int) -> Combined:
        """From the sites' expansions around x at point k, and the prior."""
        field, model = self.field, self.model
        curvature = sums["curvature"][k] / model.entry_units
        if sums["failed"][k] > 0.5:
            return Combined(theta, x, x, curvature)
        try:
            with np.errstate(all="ignore"):
                prior = field.precision(theta)
                factor = self._workers.factor(theta, curvature)
        except NotPositiveDefiniteError:
            return Combined(theta, x, x, curvature)
        objective, gradient = penalised(
            field, prior, x - model.prior_mean(theta), sums["value"][k], sums["gradient"][k] / model.node_units
        )
        step = factor.solve(gradient)
        with np.errstate(all="ignore"):
            value = laplace_value(field, theta, objective, float(gradient @ step), factor)
        shift = factor.solve(sums["pull"][k] / model.node_units) if "pull" in sums.arrays else 0.0
        value = value if np.isfinite(value) else -np.inf
        return Combined(theta, x + step, x + step + shift, curvature, value, value, factor=factor)

    def _product_density(self, sums: Summary, k: int, theta: Floats) -> float:
        surplus = len(self.model.plan.sites) - 1 if self.model.study.consensus.prior == "divided" else 0
        return float(sums["own_density"][k] - surplus * self.model.parameters.log_priors(theta).sum())
