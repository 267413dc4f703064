"""The reported quantiles of the hyperparameters under weighted draws, and how errors in probabilities move them."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from fedinla.arrays import Floats
from fedinla.inla.hyper.copula import Draws
from fedinla.inla.hyper.marginal import weighted_quantiles
from fedinla.marginals import PROBABILITIES

_NEAR = ndtr(ndtri(PROBABILITIES) + np.array([[-0.25], [0], [0.25]]))  # a quarter of a normal's sd to either side


class Quantiles:
    """`slopes` (3, d) are in posterior sds for a unit of probability. `below` (N, 3d) marks the draws below each.

    `natural` takes θ (N, d) to the values whose quantiles these are.
    """

    def __init__(self, natural: Callable[[Floats], Floats], draws: Draws) -> None:
        self.draws, values = draws, natural(draws.theta)
        low, at, high = np.stack([weighted_quantiles(column, draws.weights, _NEAR) for column in values.T], axis=2)
        self.below = 1.0 * (values[:, None] < at).reshape(len(values), -1)
        sds = np.sqrt(draws.weights @ (values - draws.weights @ values) ** 2)
        self.slopes = (high - low) / (_NEAR[2] - _NEAR[0])[:, None] / np.maximum(sds, 1e-300)

    def errors(self, of_means: Callable[[Draws, Floats], Floats]) -> Floats:
        """(d,): the worst for each hyperparameter, in its sds, from the errors `of_means` of functions of the draws."""
        return np.asarray((of_means(self.draws, self.below).reshape(self.slopes.shape) * self.slopes).max(axis=0))

    def best_proposal(self) -> tuple[Floats, Floats]:
        """The draws, under the weights of the proposal for which the quantiles' variances add up to least."""
        influence = (self.below - self.draws.weights @ self.below) * self.slopes.ravel()
        return self.draws.theta, self.draws.weights * np.linalg.norm(influence, axis=1)
