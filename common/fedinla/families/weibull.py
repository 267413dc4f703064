"""Right-censored times with survival exp(−t^shape · e^η)."""

import numpy as np
from scipy.special import gammaln

from fedinla.arrays import Bools, Floats
from fedinla.families.base import Family, Kernel, Response, Theta
from fedinla.families.pieces import is_survival, poisson_kernel
from fedinla.hypers import Hyper


def _cumulative_hazard(response: Response, eta: Floats, theta: Theta) -> Floats:
    return np.exp(eta + np.exp(theta[0]) * np.log(response.y))


class Weibull(Family):
    name = "weibull"
    link = "log"
    support = "a time above 0, with an `event` of 1 (seen) or 0 (censored)"
    ratio = "hazard ratio"
    hypers = (Hyper("shape", "positive", 1.0, "lognormal(0, 1)"),)
    extra = "event"

    def valid(self, response: Response) -> Bools:
        return is_survival(response)

    def kernel(self, response: Response, eta: Floats, theta: Theta) -> Kernel:
        return poisson_kernel(response.extra, eta, _cumulative_hazard(response, eta, theta))

    def constant(self, response: Response, theta: Theta) -> Floats:
        return response.extra * (theta[0] + np.expm1(theta[0]) * np.log(response.y))

    def third(self, response: Response, eta: Floats, theta: Theta) -> Floats:
        return -_cumulative_hazard(response, eta, theta)

    def cdf(self, response: Response, eta: Floats, theta: Theta) -> Floats:
        return -np.expm1(-_cumulative_hazard(response, eta, theta))

    def mean(self, eta: Floats, theta: Theta) -> Floats:
        """The mean survival time, which falls as η rises."""
        power = np.exp(-theta[0])
        return np.exp(gammaln(1 + power) - power * eta)

    def rough_predictor(self, response: Response) -> Floats:
        return -np.log(response.y)
