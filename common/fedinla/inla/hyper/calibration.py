"""Corrects the surrogate by importance sampling, once more points would make it slow before they made it exact.

At draws θᵢ from the surrogate, with weights wᵢ, the density is evaluated, and rᵢ is its ratio to the surrogate's. Let φ
hold a constant and a few soft steps along each hyperparameter. The correction is exp(φᵀβ), where

    Σᵢ wᵢ (rᵢ − exp(φᵢᵀβ)) φᵢ = 0.

So the corrected surrogate gives each step the probability that the draws do, and only the scatter of r adds noise.

Deville, J.-C. and Särndal, C.-E. (1992). Calibration estimators in survey sampling. Journal of the American
Statistical Association 87, 376-382.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from fedinla.arrays import Floats
from fedinla.inla.hyper.copula import Copula, Draws

_STEPS = np.array([-2.6, -2, -1, 0, 1, 2, 2.6])  # as normal scores: the reported quantiles, and either side of them


class Calibration:
    """From `sample` and the true `log_density` at its draws. `copula` has about the surrogate's marginals."""

    def __init__(self, copula: Copula, sample: Draws, log_density: Floats) -> None:
        self._copula = copula
        weights, terms = sample.weights, self._terms(sample.theta)
        # As for any importance weight, no draw may count for more than 1/√N.
        masses = np.minimum(weights * np.exp(np.minimum(log_density - sample.log_density, 50)), len(weights) ** -0.5)
        self._coefficients, ridge = np.zeros(terms.shape[1]), (weights @ weights) * np.eye(terms.shape[1])
        for _ in range(10):  # damped Newton steps
            fitted = weights * np.exp(terms @ self._coefficients)
            slope = (masses - fitted) @ terms - ridge @ self._coefficients
            step = np.linalg.solve((terms.T * fitted) @ terms + ridge, slope)
            self._coefficients += step / max(1, np.abs(terms @ step).max())
        self._scatter = (masses - fitted) / masses.sum()

    def corrected(self, draws: Draws) -> Draws:
        logs = self._terms(draws.theta) @ self._coefficients
        total = (weights := draws.weights * np.exp(logs)).sum()
        evidence = draws.log_evidence + float(np.log(total))
        return replace(draws, weights=weights / total, log_density=draws.log_density + logs, log_evidence=evidence)

    def errors(self, sample: Draws, functions: Floats) -> Floats:
        """(m,): the standard errors of the posterior means of `functions` (N, m), which are given at the `sample`."""
        return np.linalg.norm((functions - sample.weights @ functions).T * self._scatter, axis=1)

    def _terms(self, theta: Floats) -> Floats:
        steps = ndtr(3 * (self._copula.scores(theta)[:, :, None] - _STEPS)) - ndtr(-_STEPS)
        return np.column_stack([np.ones(len(theta)), steps.reshape(len(theta), -1)])
