"""Counts with mean and variance e^η."""

import numpy as np
from scipy.special import gammaincc, gammaln

from fedinla.arrays import Bools, Floats
from fedinla.families.base import LOG, Family, Kernel, Theta
from fedinla.families.pieces import is_count, poisson_kernel
from fedinla.families.response import Response


class Poisson(Family):
    name = "poisson"
    title = "Poisson"
    link = LOG
    support = "a whole number, 0 or more"
    ratio = "rate ratio"
    binary_ratio = "risk ratio"
    collapsible = True
    canonical = counts = True

    def valid(self, response: Response) -> Bools:
        return is_count(response.y)

    def kernel(self, response: Response, eta: Floats, theta: Theta) -> Kernel:
        return poisson_kernel(response.y, eta, np.exp(eta))

    def constant(self, response: Response, theta: Theta) -> Floats:
        return -gammaln(response.y + 1)

    def third(self, response: Response, eta: Floats, theta: Theta) -> Floats:
        return np.zeros_like(response.y) - np.exp(eta)

    def cdf(self, response: Response, eta: Floats, theta: Theta) -> Floats:
        return gammaincc(response.y + 1, np.exp(eta))

    def mean(self, eta: Floats, theta: Theta) -> Floats:
        return np.exp(eta)

    def rough_predictor(self, response: Response) -> Floats:
        return np.log(response.y + 0.5)
