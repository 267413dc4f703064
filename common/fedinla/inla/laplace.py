"""Laplace's value of log p(θ, y), from a second-order expansion of the log-likelihood ℓ around any x.

With the prior x ~ N(μ, Q⁻¹), let f = ℓ(x) − ½ (x − μ)ᵀQ(x − μ), with gradient g, and let P = Q − ∇²ℓ. Then

    log p(θ, y) ≈ log p(θ) + ½ log |Q| + f + ½ gᵀP⁻¹g − ½ log |P|.

The term gᵀP⁻¹g, the Newton decrement, vanishes at the mode. With it, the value is exact at any x for a Gaussian ℓ.

Tierney, L. and Kadane, J. B. (1986). Accurate approximations for posterior moments and marginal densities. Journal of
the American Statistical Association 81, 82-86.
"""

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.workers import PointFactor
from fedinla.linalg import Factor
from fedinla.model.field import Field


def penalised(field: Field, prior: Floats, away: Floats, value: float, gradient: Floats) -> tuple[float, Floats]:
    """f and g, from Q on the field's pattern, x − μ, and the log-likelihood's `value` and `gradient` at x."""
    with np.errstate(all="ignore"):
        penalty_gradient = field.pattern.multiply(prior, away)
        return float(value - 0.5 * penalty_gradient @ away), gradient - penalty_gradient


def laplace_value(
    field: Field, theta: Floats, objective: float, decrement: float, factor: Factor | PointFactor
) -> float:
    """From f, gᵀP⁻¹g and the factor of P."""
    log_priors = field.log_normaliser(theta) + float(field.model.parameters.log_priors(theta).sum())
    return objective + 0.5 * (decrement - factor.log_det) + log_priors
