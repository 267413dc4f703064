"""The mode of the shared nodes x given θ, by Newton's method on the sites' sums.

With the summed log-likelihood's gradient b and curvature H at x, and the prior x ~ N(μ, Q⁻¹), one iteration is

    x ← x + (Q + H)⁻¹ (b − Q(x − μ)).

At the mode, N(x, (Q + H)⁻¹) approximates p(x | θ, y), and `fedinla.inla.laplace` gives log p(θ, y).

Rue, H., Martino, S. and Chopin, N. (2009). Approximate Bayesian inference for latent Gaussian models by using
integrated nested Laplace approximations. Journal of the Royal Statistical Society B 71, 319-392.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.laplace import laplace_value, penalised
from fedinla.inla.rounds import Orders, Rounds
from fedinla.inla.workers import PointFactor, Workers, workers_for
from fedinla.linalg import Factor, NotPositiveDefiniteError
from fedinla.model.field import Field

_MAX_ROUNDS = 60
NEGLIGIBLE_DROP = 12.0
_NEGLIGIBLE_ROUNDS = 3  # rounds spent on a point that stays negligible
_MAX_BACKTRACKS = 8
_EXACT_UP_TO = 1e7  # beyond this decrement, even a step to a quadratic's maximum loses digits
_MAX_CG_STEPS = 14


@dataclass(frozen=True)
class Conditional:
    """The Gaussian at the `mode` of p(x | θ, y). Where there is none, `log_density` is −∞ and `failure` says why."""

    theta: Floats
    mode: Floats
    log_density: float = -np.inf
    curvature: Floats | None = None
    factor: PointFactor | None = None
    failure: str = ""
    last_step: Floats | None = None  # to the mode, from where `curvature` was found


class Conditionals:
    """Finds the `Conditional` at each of a batch of points, in one round for each Newton iteration."""

    def __init__(self, field: Field, rounds: Rounds) -> None:
        self.field, self.rounds, self.model = field, rounds, field.model
        self.workers = workers_for(field)
        self.orders: Orders = ()
        self.evaluations = 0

    def find_modes(
        self,
        theta: Floats,
        starts: Floats,
        tolerance: float,
        peak: float = -np.inf,
        together: bool = False,
        preconditioner: PointFactor | None = None,
    ) -> list[Conditional]:
        """At θ (K, d), from `starts` (K, n), until the Newton decrement is below `tolerance`.

        peak:           the highest log-density known. A point far below it has little weight and needs fewer digits.
        together:       iterate every point until all are done, so that their errors cancel in differences.
        preconditioner: a factor from a nearby θ. It saves all factorisations but the last.
        """
        backtracks = _MAX_BACKTRACKS if peak == -np.inf else _NEGLIGIBLE_ROUNDS
        searches = [
            _Newton(self.workers, point, start, preconditioner, backtracks)
            for point, start in zip(theta, starts, strict=True)
        ]
        self.evaluations += len(searches)
        active, advance = searches, partial(_Newton.advance, tolerance=tolerance, peak=peak)
        for number in range(1, _MAX_ROUNDS + 1):
            answer = self.rounds.expand(
                np.array([s.theta for s in active]), np.array([s.x for s in active]), self.orders
            )
            values = np.where(answer.failed, -np.inf, answer.value)
            self.workers.each(advance, active, values, answer.gradient, answer.curvature)
            for search in active:
                search.done |= (
                    number >= _NEGLIGIBLE_ROUNDS and -np.inf < search.result.log_density < peak - NEGLIGIBLE_DROP
                )
            unfinished = [search for search in active if not search.done]
            if not unfinished:
                break
            active = [search for search in active if not search.abandoned] if together else unfinished
        return [search.result if search.done else search.failed() for search in searches]


class _Newton:
    def __init__(self, workers: Workers, theta: Floats, x: Floats, near: PointFactor | None, backtracks: int) -> None:
        self.workers, self.field, self.theta, self.x = workers, workers.field, theta, x
        self.preconditioner = self._shared = near
        self.done = self.abandoned = False
        self.result = Conditional(theta, x, failure="the search for the latent field's mode did not converge")
        self._base, self._step, self._floor, self._backtracks = x, np.zeros(len(x)), -np.inf, backtracks
        with np.errstate(all="ignore"):
            self._prior, self._mean = self.field.precision(theta), self.field.model.prior_mean(theta)

    def failed(self, cause: str = "") -> Conditional:
        return Conditional(self.theta, self.x, failure=cause or self.result.failure or "the search did not converge")

    def advance(self, value: float, gradient: Floats, curvature: Floats, tolerance: float, peak: float) -> None:
        field, quadratic = self.field, self.field.model.quadratic
        objective, gradient = penalised(field, self._prior, self.x - self._mean, value, gradient)
        if not (objective >= self._floor and np.isfinite(objective)):
            self._backtrack()
            return
        self.done = False
        step, near, curvature = None, self.preconditioner, curvature.copy()
        if near and not quadratic:
            arguments = self.theta, curvature, gradient, tolerance
            step = near.apply(_conjugate_gradient_step, *arguments, shared=near is self._shared)
        try:
            if step is None:
                factor = self.workers.factor(self.theta, curvature)
                step = factor.solve(gradient)
                self.preconditioner = self.preconditioner and factor
                decrement = float(gradient @ step)
                log_density = laplace_value(field, self.theta, objective, decrement, factor)
                self.result = Conditional(self.theta, self.x + step, log_density, curvature, factor, last_step=step)
                slack = float(np.exp(np.clip(peak - log_density - 1, 0, 20)))
                self.done = (
                    decrement < _EXACT_UP_TO if quadratic else decrement < min(tolerance * slack, max(tolerance, 0.5))
                )
        except NotPositiveDefiniteError as error:
            step = self._damped_step(curvature, gradient, error.node)
        # Quadrature's gradient is not exactly its value's, so a tiny step may seem to go slightly downhill.
        self._base, self._step, self._floor = self.x, step, objective - 0.05 - 1e-12 * abs(objective)
        self.x = self.x + step

    def _backtrack(self) -> None:
        self._backtracks -= 1
        if self._backtracks < 0 or not self._step.any():
            self._give_up("the likelihood overflows")
        self._step = self._step / 4
        self.x = self._base + self._step

    def _give_up(self, cause: str) -> None:
        self.done = self.abandoned = True
        self.result = self.failed(cause)

    def _damped_step(self, curvature: Floats, gradient: Floats, node: int) -> Floats:
        """Away from the mode, a likelihood that is not log-concave can make the precision indefinite."""
        cause = f"the posterior precision is not positive definite at {self.field.model.owner_of(node)}"
        self.result = self.failed(cause)
        self._backtracks -= 1
        diagonal = self.field.model.layout.diagonal
        sizes = np.abs(self._prior[self.field.pattern.diagonal] + curvature[diagonal])
        for damping in (0.1, 2.0, 50.0) if self._backtracks >= 0 and not self.field.model.quadratic else ():
            damped = curvature.copy()
            damped[diagonal] += damping * sizes
            try:
                return self.workers.factor(self.theta, damped).solve(gradient)
            except NotPositiveDefiniteError:
                continue
        self._give_up(cause)
        return np.zeros(len(gradient))


def _conjugate_gradient_step(
    field: Field, preconditioner: Factor, theta: Floats, curvature: Floats, gradient: Floats, tolerance: float
) -> Floats | None:
    """Conjugate gradients. None if a factorisation is due: at the mode, or if the preconditioner is poor."""
    residual, step = gradient, np.zeros(len(gradient))
    direction = preconditioner.solve(residual)
    size = first = residual @ direction
    if first < tolerance:
        return None
    matrix = field.pattern.matrix(field.posterior_precision(field.precision(theta), curvature))
    for _ in range(_MAX_CG_STEPS):
        product = matrix @ direction
        if not direction @ product > 0:
            return None
        length = size / (direction @ product)
        step, residual = step + length * direction, residual - length * product
        preconditioned = preconditioner.solve(residual)
        size, previous = residual @ preconditioned, size
        if size < max(tolerance / 10, 1e-5 * first):
            return step
        direction = preconditioned + size / previous * direction
    return None
