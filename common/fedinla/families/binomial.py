"""Successes out of trials, with a logit or a complementary log-log link."""

from collections.abc import Mapping

import numpy as np
from scipy.special import betainc, expit, exprel, gammaln

from fedinla.arrays import Bools, Floats
from fedinla.families.base import LOGIT, Family, Kernel, Link, Theta
from fedinla.families.pieces import is_count, logistic_kernel, logistic_third
from fedinla.families.response import Response, ResponseColumn


class Trials(Family):
    """What every link shares."""

    title = "binomial"
    support = "0 or 1, or with `trials` a whole number from 0 to the number of trials"
    columns = (ResponseColumn("trials", "{} trials", default=1.0),)
    binary = True
    collapsible = True

    def valid(self, response: Response) -> Bools:
        return is_count(response.y) & is_count(response["trials"]) & (response.y <= response["trials"])

    def constant(self, response: Response, theta: Theta) -> Floats:
        return gammaln(response["trials"] + 1) - gammaln(response.y + 1) - gammaln(response["trials"] - response.y + 1)

    def size(self, response: Response) -> Floats:
        return response["trials"]

    def informative(self, response: Response) -> Bools:
        return response["trials"] > 0

    def complements(self, response: Response) -> Mapping[str, Floats]:
        return {"trials": response["trials"] - response.y}


def binomial_cdf(response: Response, failure: Floats) -> Floats:
    failures = response["trials"] - response.y
    return np.where(failures > 0, betainc(np.maximum(failures, 1), response.y + 1, failure), 1.0)


def rough_odds(response: Response) -> Floats:
    return (response.y + 0.5) / (response["trials"] - response.y + 0.5)


class Binomial(Trials):
    name = "binomial"
    link = LOGIT
    ratio = "odds ratio"
    canonical = True

    def kernel(self, response: Response, eta: Floats, theta: Theta) -> Kernel:
        return logistic_kernel(response.y, response["trials"], eta)

    def third(self, response: Response, eta: Floats, theta: Theta) -> Floats:
        return logistic_third(response["trials"], eta)

    def cdf(self, response: Response, eta: Floats, theta: Theta) -> Floats:
        return binomial_cdf(response, expit(-eta))

    def mean(self, eta: Floats, theta: Theta) -> Floats:
        return expit(eta)

    def rough_predictor(self, response: Response) -> Floats:
        return np.log(rough_odds(response))


def _success_terms(eta: Floats) -> tuple[Floats, Floats, Floats]:
    """The hazard μ = e^η, the slope h = μ / (e^μ − 1) of log P(success), and h + μ − 1 without cancellation."""
    hazard = np.exp(np.minimum(eta, 7.0))  # beyond this, success is certain to double precision
    slope = 1 / exprel(hazard)
    excess = np.where(hazard < 0.01, hazard / 2 + hazard**2 / 12 - hazard**4 / 720, slope + hazard - 1)
    return hazard, slope, excess


def _failure_term(response: Response, eta: Floats) -> Floats:
    failures = response["trials"] - response.y
    return failures * np.exp(np.where(failures > 0, eta, 0.0))


class BinomialCloglog(Trials):
    name = "binomial_cloglog"
    link = Link("cloglog", "a complementary log-log link", "hazard")
    ratio = "hazard ratio"

    def kernel(self, response: Response, eta: Floats, theta: Theta) -> Kernel:
        hazard, slope, excess = _success_terms(eta)
        log_success = np.where(hazard < 1, eta - np.log1p(excess), np.log1p(-np.exp(-np.maximum(hazard, 1))))
        failed = _failure_term(response, eta)
        score = response.y * slope
        return Kernel(response.y * log_success - failed, score - failed, score * excess + failed)

    def third(self, response: Response, eta: Floats, theta: Theta) -> Floats:
        hazard, slope, excess = _success_terms(eta)
        return response.y * slope * (excess * (excess + slope) - hazard) - _failure_term(response, eta)

    def cdf(self, response: Response, eta: Floats, theta: Theta) -> Floats:
        return binomial_cdf(response, np.exp(-np.exp(np.minimum(eta, 7.0))))

    def mean(self, eta: Floats, theta: Theta) -> Floats:
        return -np.expm1(-np.exp(np.minimum(eta, 7.0)))

    def rough_predictor(self, response: Response) -> Floats:
        return np.log(np.log1p(rough_odds(response)))
