"""From the posterior of a linear predictor to that of the family's mean, which is monotone in it."""

from dataclasses import dataclass, replace

import numpy as np

from fedinla.arrays import Floats
from fedinla.families.base import Family
from fedinla.gauss_hermite import normal_rule
from fedinla.marginals import PROBABILITIES, Mixture

_ORDER = 24
_FARTHEST = 700.0  # beyond this, e^η overflows


@dataclass(frozen=True)
class ResponseScale:
    """`theta` (K, h) holds the family's hyperparameters at each point."""

    family: Family
    theta: Floats

    def summary(self, eta: Mixture) -> Floats:
        """(m, 5), as `Mixture.summary`."""
        if self.family.link == "identity":
            return eta.summary()
        # Around a central value, so that a small sd is not lost in the difference of two squares.
        centre, first, second = self._mean(eta.mean[None])[0], 0.0, 0.0
        for score, weight in zip(*normal_rule(_ORDER), strict=True):
            deviation = self._mean(eta.at_scores(score)) - centre
            first, second = first + weight * eta.weights @ deviation, second + weight * eta.weights @ deviation**2
        return np.column_stack([centre + first, np.sqrt(np.maximum(second - first**2, 0)), *self._quantiles(eta)])

    def exceedance(self, eta: Mixture, threshold: float) -> Floats:
        """(m,): P(mean > threshold)."""
        if self.family.link == "identity":
            return exceedance(eta, threshold)
        low, high = np.full((len(self.theta), 1), -_FARTHEST), np.full((len(self.theta), 1), _FARTHEST)
        rising = bool((self._mean(high) > self._mean(low)).all())
        for _ in range(64):
            middle = (low + high) / 2
            beyond = (self._mean(middle) > threshold) == rising
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        above = exceedance(replace(eta, means=eta.means - low), 0.0)
        return above if rising else 1 - above

    def _mean(self, eta: Floats) -> Floats:
        """(K, m) from (K, m) or (1, m); (1, m) from the latter if the mean does not depend on θ."""
        return self.family.mean(eta, list(self.theta.T[:, :, None]))

    def _quantiles(self, eta: Mixture) -> Floats:
        """Where θ enters the mean, the points' log means are mixed. Those are affine in η for every such family."""
        at_zero, at_one = self._mean(np.zeros((1, 1))), self._mean(np.ones((1, 1)))
        if not np.ptp(at_zero) and not np.ptp(at_one):
            ends = self.family.mean(eta.quantiles(PROBABILITIES), list(self.theta[0]))
            return np.sort(ends, axis=0)
        slope = np.log(at_one / at_zero)
        logs = Mixture(
            eta.weights, np.log(at_zero) + slope * eta.means, slope**2 * eta.variances, np.sign(slope) * eta.skews
        )
        return np.exp(logs.quantiles(PROBABILITIES))


def exceedance(mixture: Mixture, threshold: float) -> Floats:
    """(m,): P(value > threshold)."""
    with np.errstate(over="ignore"):
        return np.clip(1 - mixture.distribution(np.full(mixture.means.shape[1], float(threshold)))[0], 0, 1)
