"""The posterior of the hyperparameters from the evaluated points alone, since no round is left for more."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.hyper.copula import Draws
from fedinla.inla.hyper.designs import composite_design, reweighted
from fedinla.inla.hyper.integration import final_draws
from fedinla.inla.hyper.marginal import HyperMarginal
from fedinla.inla.hyper.strategies import marginals_by
from fedinla.inla.hyper.surrogate import Surrogate
from fedinla.methods.consensus.modes import Gaussian
from fedinla.methods.consensus.placement import PlacedDesign, distance, interpolate, refit
from fedinla.model import Model


@dataclass(frozen=True)
class HyperPosterior:
    """weights:    (K,), of the design's points.
    draws:      from the `surrogate`.
    gaussian:   at the mode.
    offset:     of the design's centre from the posterior's, in posterior sds.
    efficiency: as in `Importance`."""

    weights: Floats
    surrogate: Surrogate
    draws: Draws
    gaussian: Gaussian
    offset: float
    efficiency: float
    log_evidence: float


def weigh(model: Model, placed: PlacedDesign) -> HyperPosterior:
    design, theta, (weights, efficiency, _) = placed.design, placed.theta, placed.importance()
    values, centre = np.array([point.log_density for point in placed.points]), design.weights @ theta
    spread = np.linalg.inv(np.atleast_2d(np.cov(theta.T, aweights=design.weights, bias=True)))
    gaussian = refit(Gaussian(centre, spread), theta, values)
    # A CCD's few points show a quadratic, whose mode may lie beyond them.
    offset = distance(Gaussian(weights @ theta, spread) if placed.thorough else gaussian, centre)
    surrogate = interpolate(model, gaussian, theta, values)
    draws = final_draws(model, surrogate, len(theta))
    log_ratios = np.array([point.log_joint for point in placed.points]) - placed.expected
    evidence = float(np.logaddexp.reduce(log_ratios + np.log(design.weights)))
    weights = reweighted(theta, weights, draws) if placed.thorough else weights
    return HyperPosterior(weights, surrogate, draws, gaussian, offset, efficiency, evidence)


def marginals_of(model: Model, posterior: HyperPosterior) -> list[HyperMarginal]:
    """The strategies start from the surrogate's own mode, which a few Newton steps find."""
    peak, evaluate = posterior.gaussian, posterior.surrogate.evaluate
    for _ in range(3):
        theta = peak.copula.theta(composite_design(len(peak.mode)).points / 2)
        peak = refit(peak, theta, evaluate(theta))
    density = _Density(peak.mode, peak.covariance, evaluate)
    return marginals_by(model.study.inference.hyper_marginals, density, posterior.draws)


@dataclass
class _Density:
    mode: Floats
    covariance: Floats
    evaluate: Callable[[Floats], Floats]
