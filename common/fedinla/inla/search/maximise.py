"""Newton's method on log p(θ | y) with a trust region, whichever way the derivatives are found.

With gradient g and information I, the step is (I + λ·identity)⁻¹g for the smallest λ ≥ 0 that keeps it within the
region. The search ends when the decrement gᵀI⁻¹g is small.

Nocedal, J. and Wright, S. J. (2006). Numerical Optimization, second edition. Springer. Chapter 4.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fedinla.arrays import Floats
from fedinla.errors import FitError
from fedinla.inla.conditional import Conditional
from fedinla.model import Model

_MAX_STEPS = 60
_AT_MODE = 0.02  # of the decrement: the last step, which is not checked, is then a seventh of an sd
_CLOSE = 0.5  # in sds: the surrogate's first batch reaches several times as far
_FIRST_RADIUS, _MAX_RADIUS = 1.5, 4.0
_REACH = 25.0  # how far θ may go from its start: a factor of 10¹¹ in an sd
_RHO_REACH = 9.0
_LEAST_CURVATURE = 0.05  # curvature; an sd of 4.5 on a log scale


@dataclass(frozen=True)
class TaylorExpansion:
    """log p(θ | y) around `centre`: its gradient (d,), minus its Hessian (d, d), and `mode_jacobian` = ∂x/∂θ (n, d)."""

    centre: Conditional
    gradient: Floats
    information: Floats
    mode_jacobian: Floats

    @property
    def covariance(self) -> Floats:
        return matrix_power(self.information, -1)

    @property
    def newton_step(self) -> Floats:
        return self.covariance @ self.gradient

    @property
    def decrement(self) -> float:
        """The squared distance to the mode, in posterior sds."""
        return float(self.gradient @ self.newton_step)

    @property
    def error_of_step(self) -> float:
        """About how many sds from the mode Newton's step would end, as the curvature changes on a scale of 1 in θ."""
        return float(np.sqrt(self.decrement) * np.abs(self.newton_step).max(initial=0))


class Derivatives(Protocol):
    def at(self, theta: Floats, start: Floats, last: TaylorExpansion | None) -> TaylorExpansion:
        """From the guess `start` at the latent mode. If it fails, `centre.failure` says why."""


@dataclass(frozen=True)
class ModeSearch:
    """Where the search ended. `problem` is empty if that is the mode."""

    taylor: TaylorExpansion
    problem: str = ""

    @property
    def warnings(self) -> list[str]:
        return [f"The fit did not converge. {self.problem}"] if self.problem else []


def matrix_power(information: Floats, power: float) -> Floats:
    """Of the nearest usable precision: curvatures count by their size, and none is flatter than _LEAST_CURVATURE."""
    values, vectors = np.linalg.eigh(information)
    return (vectors * np.maximum(np.abs(values), _LEAST_CURVATURE) ** power) @ vectors.T


def searched_density(model: Model, point: Conditional) -> float:
    """What the search maximises, and what `TaylorExpansion` has the derivatives of."""
    return point.log_density + float(model.parameters.kink_rounding(point.theta).sum())


def failed_at(centre: Conditional) -> TaylorExpansion:
    count = len(centre.theta)
    failure = centre.failure or "the density cannot be evaluated beside that point"
    centre = replace(centre, log_density=-np.inf, failure=failure)
    return TaylorExpansion(centre, np.zeros(count), np.eye(count), np.zeros((len(centre.mode), count)))


def describe(model: Model, theta: Floats) -> str:
    values = model.natural(theta[None])[0]
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(model.parameters.names, values, strict=True))


def first_expansion(model: Model, derivatives: Derivatives, theta: Floats, start: Floats) -> TaylorExpansion:
    """At θ or, if nothing can be evaluated there, with smaller and then larger sds."""
    is_sd = np.array([kind == "sd" for kind in model.parameters.kinds], dtype=float)
    for shift in (0.0, -2.5, 2.0) if is_sd.any() else (0.0,):
        taylor = derivatives.at(theta + shift * is_sd, start, None)
        if not taylor.centre.failure:
            return taylor
    place = f" with {describe(model, taylor.centre.theta)}" if len(theta) else ""
    raise FitError(
        f"The fit cannot start: {taylor.centre.failure}{place}. Check that the data inform every term and that offsets "
        "are on the link scale, remove terms that repeat one another, or give tighter priors."
    )


def maximise(
    model: Model, derivatives: Derivatives, taylor: TaylorExpansion, near: float, progress: Callable[[str], None]
) -> ModeSearch:
    """To the mode, or until the decrement is below `near` and one more step would do.

    A point that fails or is lower is backed off from.
    """
    reach = np.array([_RHO_REACH if kind == "rho" else _REACH for kind in model.parameters.kinds])
    radius, obstacle = _FIRST_RADIUS, ""
    for _ in range(_MAX_STEPS):
        if taylor.decrement < _AT_MODE or (taylor.decrement < near and taylor.error_of_step < _CLOSE):
            return ModeSearch(taylor)
        progress(f"{np.sqrt(taylor.decrement):.2f} sd from the mode: {describe(model, taylor.centre.theta)}")
        step = bounded_step(taylor, radius)
        beyond = np.abs(taylor.centre.theta + step - model.parameters.start) > reach
        if beyond.any():
            return ModeSearch(taylor, _at_boundary(model, taylor, int(np.argmax(beyond))))
        start = taylor.centre.mode + taylor.mode_jacobian @ step
        trial = derivatives.at(taylor.centre.theta + step, start, taylor)
        gain = searched_density(model, trial.centre) - searched_density(model, taylor.centre)
        promised = step @ taylor.gradient - 0.5 * step @ matrix_power(taylor.information, 1) @ step
        # Close to the mode, the gain is smaller than the values' errors and the gradient is the better judge.
        if gain > 0 or (gain > -0.1 and trial.decrement < taylor.decrement):
            is_trusted = gain > promised / 2 and np.linalg.eigvalsh(trial.information)[0] > -1
            taylor = trial
            radius = min(2 * radius, _MAX_RADIUS) if is_trusted and np.linalg.norm(step) > radius / 2 else radius
            continue
        obstacle = trial.centre.failure and f" Further on, {trial.centre.failure}."
        radius = float(np.linalg.norm(step)) / 3
        if step @ taylor.gradient < _AT_MODE:
            break
    if taylor.decrement < 0.25:  # the design, which follows the density itself, takes up the rest
        return ModeSearch(taylor)
    furthest = int(np.argmax(np.abs(taylor.newton_step) / np.sqrt(np.diag(taylor.covariance))))
    name = model.parameters.names[furthest]
    return ModeSearch(
        taylor,
        f"The search stopped {np.sqrt(taylor.decrement):.1f} sd short of the mode, mostly in '{name}'.{obstacle} "
        f"Give '{name}' a tighter prior, or simplify its part of the model.",
    )


def bounded_step(taylor: TaylorExpansion, radius: float = _FIRST_RADIUS) -> Floats:
    """The best step of the quadratic model within `radius`."""
    information, damping = matrix_power(taylor.information, 1), 0.0
    while True:
        inverse = np.linalg.inv(information + damping * np.eye(len(information)))
        step = np.asarray(inverse @ taylor.gradient, dtype=float)
        length = np.linalg.norm(step)
        if length <= 1.001 * radius:
            return step
        slope = step @ inverse @ step
        damping += length**2 / slope * (length - radius) / radius


def _at_boundary(model: Model, taylor: TaylorExpansion, index: int) -> str:
    name, value = model.parameters.names[index], model.natural(taylor.centre.theta[None])[0, index]
    return (
        f"'{name}' ran to a boundary (it reached {value:.6g}), so the data cannot pin it down. "
        "Give it a tighter prior, or remove its part of the model."
    )
