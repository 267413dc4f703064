"""Normal responses, with an unknown sd or with a known variance for each row."""

from abc import abstractmethod

import numpy as np
from scipy.special import ndtr

from fedinla.arrays import Bools, Floats
from fedinla.families.base import IDENTITY, Family, Kernel, Theta
from fedinla.families.pieces import is_positive, spread
from fedinla.families.response import Response, ResponseColumn
from fedinla.hypers import Hyper


class _Normal(Family):
    link = IDENTITY
    quadratic = True
    collapsible = True

    @abstractmethod
    def _precision(self, response: Response, theta: Theta) -> Floats: ...

    def kernel(self, response: Response, eta: Floats, theta: Theta) -> Kernel:
        precision = self._precision(response, theta)
        residual = response.y - eta
        gradient = precision * residual
        return Kernel(-0.5 * gradient * residual, gradient, spread(precision, gradient))

    def constant(self, response: Response, theta: Theta) -> Floats:
        return 0.5 * np.log(self._precision(response, theta) / (2 * np.pi)) + np.zeros_like(response.y)

    def third(self, response: Response, eta: Floats, theta: Theta) -> Floats:
        return np.zeros(np.broadcast(response.y, eta, *theta).shape)

    def cdf(self, response: Response, eta: Floats, theta: Theta) -> Floats:
        return ndtr((response.y - eta) * np.sqrt(self._precision(response, theta)))

    def mean(self, eta: Floats, theta: Theta) -> Floats:
        return eta

    def rough_predictor(self, response: Response) -> Floats:
        return response.y


class Gaussian(_Normal):
    name = "gaussian"
    title = "Gaussian"
    support = "a finite number"
    hypers = (Hyper("sd", "sd"),)
    canonical = True

    def valid(self, response: Response) -> Bools:
        return np.isfinite(response.y)

    def _precision(self, response: Response, theta: Theta) -> Floats:
        return np.exp(-2 * theta[0])


class GaussianKnown(_Normal):
    name = "gaussian_known"
    title = "Gaussian"
    support = "a finite number, with a variance above 0"
    columns = (ResponseColumn("variance", "the known variances in {}"),)
    estimates = True

    @property
    def spelling(self) -> str:
        return Gaussian.name

    def valid(self, response: Response) -> Bools:
        return np.isfinite(response.y) & is_positive(response["variance"])

    def _precision(self, response: Response, theta: Theta) -> Floats:
        return 1 / response["variance"]

    def known_precisions(self, response: Response) -> Floats:
        return self._precision(response, ())
