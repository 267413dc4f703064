"""Priors as the study file spells them, and their log-densities."""

import math
import re
from dataclasses import dataclass

import numpy as np

from fedinla.arrays import Floats
from fedinla.errors import InputError, suggest
from fedinla.hypers import Hyper

_SPELLING = re.compile(r"\s*(\w+)\s*\((.*)\)\s*")
_FORMS = {
    "normal": "normal(mean, sd) with sd > 0",
    "lognormal": "lognormal(mean, sd) with sd > 0",
    "gamma": "gamma(shape, rate), both positive",
    "beta": "beta(a, b), both positive",
    "pc": "pc(u, a) with u > 0 and 0 < a < 1",
    "lkj": "lkj(eta) with eta > 0",
}
_SUITABLE = {
    "sd": ("pc", "normal", "lognormal", "gamma"),
    "range": ("pc", "normal", "lognormal", "gamma"),
    "positive": ("normal", "lognormal", "gamma"),
    "rho": ("pc", "lkj", "normal", "beta"),
    "probability": ("beta", "normal"),
}
_SUPPORT = {"rho": (-1.0, 1.0), "probability": (0.0, 1.0)}


@dataclass(frozen=True)
class Prior:
    form: str
    parameters: tuple[float, ...]

    @classmethod
    def parse(cls, name: str, text: str) -> "Prior":
        match = _SPELLING.fullmatch(text)
        if match is None or match[1] not in _FORMS:
            nearest = suggest(match[1], _FORMS) if match else ""
            raise InputError(
                f"The prior of '{name}', \"{text}\", is not one of {', '.join(_FORMS)} with its numbers.{nearest}"
            )
        try:
            prior = cls(match[1], tuple(float(number) for number in match[2].split(",")))
        except ValueError:
            prior = cls(match[1], ())
        if not prior._well_formed():
            raise InputError(f"The prior of '{name}', \"{text}\", should be {_FORMS[prior.form]}.")
        return prior

    def _well_formed(self) -> bool:
        positive = self.parameters[1:] if self.form in ("normal", "lognormal") else self.parameters
        return (
            len(self.parameters) == (1 if self.form == "lkj" else 2)
            and all(abs(number) < 1e150 for number in self.parameters)
            and all(number > 1e-150 for number in positive)
            and (self.form != "pc" or self.parameters[1] < 1)
        )

    def __str__(self) -> str:
        return f"{self.form}({', '.join(f'{number:.6g}' for number in self.parameters)})"

    def check_suits(self, name: str, hyper: Hyper) -> None:
        if self.form not in _SUITABLE[hyper.kind]:
            raise InputError(f"'{name}' cannot have a {self.form} prior. Use {' or '.join(_SUITABLE[hyper.kind])}.")
        if (self.form, hyper.kind) == ("pc", "rho") and self.parameters[0] >= 1:
            raise InputError(f"In the prior pc(u, a) of '{name}', u is a correlation. Give one below 1.")

    def log_density(self, hyper: Hyper, theta: Floats) -> Floats:
        """Of the internal value θ, so with the Jacobian. `normal` is cut to the parameter's range."""
        a, b = self.parameters[0], self.parameters[-1]
        if self.form == "pc":
            return _penalised_complexity(hyper, theta, a, b)
        if self.form in ("beta", "lkj"):
            # On a correlation both are a beta density of (1 + ρ)/2, whose logit is 2θ.
            stretch = 2 if hyper.kind == "rho" else 1
            constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b) + math.log(stretch)
            return constant - a * np.logaddexp(0, -stretch * theta) - b * np.logaddexp(0, stretch * theta)
        if self.form == "gamma":
            return a * (math.log(b) + theta) - b * np.exp(theta) - math.lgamma(a)
        if self.form == "lognormal":
            return _log_normal_density(theta, a, b)
        low, high = _SUPPORT.get(hyper.kind, (0.0, math.inf))
        mass = (math.erfc((low - a) / b / math.sqrt(2)) - math.erfc((high - a) / b / math.sqrt(2))) / 2
        return _log_normal_density(hyper.natural(theta), a, b) - math.log(max(mass, 1e-300)) + hyper.log_jacobian(theta)


def _log_normal_density(value: Floats, mean: float, sd: float) -> Floats:
    return -0.5 * ((value - mean) / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))


def _penalised_complexity(hyper: Hyper, theta: Floats, bound: float, probability: float) -> Floats:
    """An exponential density of the distance from the base model, which exceeds `bound`'s with that probability."""
    if hyper.kind == "rho":
        rate = -math.log(probability) / math.sqrt(-math.log1p(-(bound**2)))
        size = np.clip(np.abs(theta), 1e-9, 300)
        distance = np.sqrt(np.log1p(np.sinh(size) ** 2))
        return math.log(rate / 2) - rate * distance + np.log(np.tanh(size) / distance)
    scaled = (theta - math.log(bound)) * (-1 if hyper.kind == "range" else 1)
    rate = -math.log(probability)
    return math.log(rate) + scaled - rate * np.exp(scaled)
