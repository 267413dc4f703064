"""Proportional hazards with a piecewise-constant baseline. A row is one subject's time at risk in one interval."""

import numpy as np

from fedinla.arrays import Bools, Floats
from fedinla.families.base import Family, Kernel, Response, Theta
from fedinla.families.pieces import is_survival, poisson_kernel


class Cox(Family):
    name = "cox"
    link = "log"
    support = "a time above 0, with an `event` of 1 (seen) or 0 (censored)"
    ratio = "hazard ratio"
    extra = "event"
    collapsible = True

    def valid(self, response: Response) -> Bools:
        return is_survival(response)

    def kernel(self, response: Response, eta: Floats, theta: Theta) -> Kernel:
        return poisson_kernel(response.extra, eta, response.y * np.exp(eta))

    def constant(self, response: Response, theta: Theta) -> Floats:
        return np.zeros_like(response.y)

    def third(self, response: Response, eta: Floats, theta: Theta) -> Floats:
        return -response.y * np.exp(eta)

    def cdf(self, response: Response, eta: Floats, theta: Theta) -> Floats:
        return -np.expm1(-response.y * np.exp(eta))

    def mean(self, eta: Floats, theta: Theta) -> Floats:
        """The hazard."""
        return np.exp(eta)

    def rough_predictor(self, response: Response) -> Floats:
        # A typical interval holds few events, which the half event given to a censored row would overstate.
        return np.log((response.extra + 0.1) / response.y)
