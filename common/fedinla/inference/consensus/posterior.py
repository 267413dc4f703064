"""The posterior of the hyperparameters from the evaluated points alone, since no round is left for more."""

from dataclasses import dataclass

import numpy as np

from fedinla.arrays import Floats
from fedinla.errors import FitError
from fedinla.inference.conditional import Conditional, Conditionals
from fedinla.inference.consensus.fields import Combined, Combiner
from fedinla.inference.consensus.modes import Gaussian
from fedinla.inference.consensus.placement import Placed, distance, refit
from fedinla.inference.hyper.copula import Interpolant
from fedinla.inference.hyper.explorer import Explorer
from fedinla.inference.hyper.margin import Margin
from fedinla.inference.hyper.strategies import margins_by
from fedinla.inference.rounds import Rounds
from fedinla.inference.search.climb import Local


@dataclass(frozen=True)
class HyperPosterior:
    """weights:    (K,), of the design's points.
    gaussian:   at the mode.
    offset:     of the design's centre from the posterior's, in posterior sds.
    efficiency: 1 if the density at the points is just as expected, and near 0 if one point takes all the weight."""

    weights: Floats
    interpolant: Interpolant
    gaussian: Gaussian
    offset: float
    efficiency: float
    log_evidence: float


def weigh(placed: Placed, points: list[Combined]) -> HyperPosterior:
    """`points` are the design's, perhaps reviewed since it was placed."""
    design, copula = placed.design, placed.copula
    theta, values = np.array([point.theta for point in points]), np.array([point.log_density for point in points])
    if not np.isfinite(values).any():
        raise FitError("The posterior cannot be evaluated around the combined mode. Use --method exact.")
    log_ratios = values - copula.log_density(theta)
    ratios = np.exp(log_ratios - log_ratios.max())
    mean = design.weights @ ratios
    centre = design.weights @ theta
    spread = np.linalg.inv(np.atleast_2d(np.cov(theta.T, aweights=design.weights, bias=True)))
    gaussian = refit(Gaussian(centre, spread), theta, values)
    weights = design.weights * ratios / mean
    if placed.composite:
        # Its few points show a quadratic, which may lie beyond them.
        offset, interpolant = distance(gaussian, centre), Interpolant(gaussian.copula, theta[:1], values[:1])
        if offset < 3:
            interpolant = Interpolant(gaussian.copula, theta, values)
    else:
        offset, interpolant = distance(Gaussian(weights @ theta, spread), centre), Interpolant(copula, theta, values)
    log_joint = np.array([point.log_joint for point in points]) - copula.log_density(theta)
    evidence = float(np.logaddexp.reduce(log_joint + np.log(design.weights)))
    efficiency = float(mean**2 / (design.weights @ ratios**2))
    return HyperPosterior(weights, interpolant, gaussian, offset, efficiency, evidence)


def margins_of(posterior: HyperPosterior, combiner: Combiner, rounds: Rounds) -> list[Margin]:
    strategy = combiner.model.study.inference.hyper_marginals
    if strategy in ("auto", "interpolation"):
        return posterior.interpolant.margins
    return margins_by(strategy, _Interpolated(posterior, combiner, rounds))


class _Interpolated(Explorer):
    """Answers from the spline through the design's points, in place of asking the sites."""

    def __init__(self, posterior: HyperPosterior, combiner: Combiner, rounds: Rounds) -> None:
        mode, nodes = posterior.gaussian.mode, np.zeros(combiner.model.size)
        local = Local(Conditional(mode, nodes), 0 * mode, posterior.gaussian.information, np.outer(nodes, mode))
        super().__init__(Conditionals(combiner.field, rounds), combiner.budget, local, at_mode=False)
        self._interpolant = posterior.interpolant

    def evaluate(self, theta: Floats) -> Floats:
        copula = self._interpolant.copula
        return copula.log_density(theta) + self._interpolant.log_ratio(copula.z(theta))
