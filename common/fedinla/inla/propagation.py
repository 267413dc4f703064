"""Refits the Gaussian for the shared nodes, given θ, to the likelihood over its whole width and not just at its mode.

One step is Newton's, with the log-likelihood's expansion replaced by its `Expectation` under the Gaussian so far:

    Σ ← (Q + H)⁻¹,    m ← m + Σ (b − Q(m − μ)).

The steps overshoot in turn, so they are mixed by Anderson's method. At the fixed point `fedinla.inla.laplace` gives
expectation propagation's value of log p(θ, y). `fedinla.inla.pairs` then corrects that value and the covariance.

Minka, T. P. (2001). Expectation propagation for approximate Bayesian inference. Uncertainty in Artificial
Intelligence 17, 362-369.
Walker, H. F. and Ni, P. (2011). Anderson acceleration for fixed-point iterations. SIAM Journal on Numerical Analysis
49, 1715-1735.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.budget import Budget
from fedinla.inla.conditional import Conditional, Conditionals
from fedinla.inla.expectations import AXIS_NODES, Expectation, along_axes, by_rows
from fedinla.inla.groups import GRID, has_independent_groups, integrate_groups
from fedinla.inla.laplace import laplace_value, penalised
from fedinla.inla.pairs import Refitted, with_all_pairs, with_own_pairs
from fedinla.inla.workers import PointFactor, Workers
from fedinla.linalg import NotPositiveDefiniteError
from fedinla.linalg.triples import triples_of
from fedinla.questions import MAX_NUMBERS
from fedinla.questions.exact import MAX_ENTRIES_FOR_THIRDS

_MAX_ROUNDS, _MAX_FAILURES = 12, 3
_MIXED_STEPS = 4
_TOLERANCE = 0.04  # of the last step: in sds for a mean, and as a share of a variance. A quarter of it is then left.
_NEGLIGIBLE_DROP = 3.0  # of the log-density, beyond which the tolerance widens
_WORTH_QUADRATURE = 0.04  # in sds
_NEAR = 1.0  # in θ: within this, known points give a start
# Operations for one point, beyond which a part is left out. Each is about 50 ms.
_PAIR_WORK, _THIRDS_WORK, _AXES_WORK = 9e6, 5e6, 5e5
_POINTS_FOR_EACH_HYPERPARAMETER = 6  # the factor by which a design grows, up to three hyperparameters


class Propagation:
    """Remembers the latest points, which then cost nothing more and give their neighbours a start.

    of_rows:     the likelihood is a sum over rows, so that the sites can take the expectations, at little cost.
    every_third: the field is small enough for all third derivatives, and so for the whole pair term.
    wanted:      it has been found to change the answer. None until that is decided.
    by_groups:   it is followed by the quadrature of `fedinla.inla.groups`. The first point decides that.
    """

    def __init__(self, conditionals: Conditionals, budget: Budget, design_rows: int) -> None:
        self._conditionals, self.budget, model = conditionals, budget, conditionals.model
        self.of_rows = not model.links_all_nodes
        growth = _POINTS_FOR_EACH_HYPERPARAMETER ** int(np.clip(len(model.parameters) - 1, 0, 2))
        entries = max(model.layout.nnz, 4 * model.size)
        self.every_third = (
            entries <= MAX_ENTRIES_FOR_THIRDS
            and entries**2 * growth <= _PAIR_WORK
            and design_rows * model.fixed.size**2 * growth <= _THIRDS_WORK
        )
        axes_work = design_rows * math.prod(conditionals.orders) * AXIS_NODES * model.size * growth
        # Laplace's method for private effects has its own correction, which an expansion does not carry.
        is_integrated = bool(conditionals.orders) or model.partial
        is_possible = self.of_rows or (is_integrated and self.every_third and axes_work <= _AXES_WORK)
        self.wanted: bool | None = None if is_possible else False
        self._known: dict[bytes, tuple[Floats, Floats, Refitted]] = {}  # θ, and how far it is from Laplace's Gaussian
        self._peak = -np.inf
        self.by_groups = None if self.of_rows and has_independent_groups(conditionals.field) else False

    def refit(self, points: Sequence[Conditional]) -> list[Refitted | None]:
        """None where the point has failed, or no fixed point is found."""
        new = {point.theta.tobytes(): point for point in points if not point.failure}
        active = searches = self._started([point for key, point in new.items() if key not in self._known])
        for _ in range(_MAX_ROUNDS):
            if not active:
                break
            self._conditionals.workers.each(_Search.advance, active, self._expectations(active))
            self._peak = max([self._peak, *(each.log_density for each in active if each.residual < _TOLERANCE)])
            active = [each for each in active if not self._is_done(each) and each.failures < _MAX_FAILURES]
        done = list(filter(self._is_done, searches))
        fits = [search.result() for search in done]
        if self.by_groups is None and fits:
            self.by_groups = fits[0].summed_error > _WORTH_QUADRATURE
        if self.by_groups:
            step = max(1, self.budget.batch // len(GRID))
            parts = (fits[first : first + step] for first in range(0, len(fits), step))
            fits = [fit for part in parts for fit in integrate_groups(self._conditionals, part)]
        for search, fit in zip(done, fits, strict=True):
            self._known[fit.theta.tobytes()] = fit.theta, search.state - search.laplace, fit
        found = [self._known.get(point.theta.tobytes(), (None,))[-1] for point in points]
        for key in list(self._known)[: -self.budget.batch]:
            del self._known[key]
        return found

    def _is_done(self, search: "_Search") -> bool:
        drop = self._peak - search.log_density - _NEGLIGIBLE_DROP
        # The quadrature can raise a point a long way, and needs it well placed.
        widest = 4.0 if self.by_groups is False else 1.5
        return bool(search.residual < _TOLERANCE * np.exp(np.clip(np.nan_to_num(drop) / 2, 0, widest)))

    def _started(self, points: Sequence[Conditional]) -> list["_Search"]:
        """From Laplace's Gaussian, moved as a local linear fit to the known points says."""
        workers = self._conditionals.workers
        searches = workers.each(partial(_Search, workers), points)
        if not (self._known and searches):
            return searches
        theta, moves = (np.array([each[part] for each in self._known.values()]) for part in (0, 1))
        ridge = 1e-3 * np.diag(np.append(0, np.ones(theta.shape[1])))

        def move(search: _Search) -> None:
            design = np.column_stack([np.ones(len(theta)), theta - search.point.theta])
            squares = np.square(design[:, 1:]).sum(axis=1)
            if squares.min() < _NEAR**2:
                weights = 1 / (squares + 1e-4) ** 2
                weighted = design.T * weights / weights.sum()
                search.move_to(search.laplace + np.linalg.solve(weighted @ design + ridge, weighted)[0] @ moves)

        workers.each(move, searches)
        return searches

    def _expectations(self, searches: Sequence["_Search"]) -> list[Expectation | None]:
        rounds, orders, model = self._conditionals.rounds, self._conditionals.orders, self._conditionals.model
        numbers = 3 * model.layout.nnz + (len(triples_of(model.layout)) if self.every_third else 0)
        step = max(1, MAX_NUMBERS // (numbers if self.of_rows else numbers * AXIS_NODES * model.size))
        found: list[Expectation | None] = []
        for some in (searches[first : first + step] for first in range(0, len(searches), step)):
            theta, means = np.array([each.point.theta for each in some]), np.array([each.mean for each in some])
            if self.of_rows:
                found += by_rows(rounds, theta, means, np.array([each.covariance for each in some]), self.every_third)
            else:
                found += along_axes(rounds, orders, theta, means, [each.whole_covariance() for each in some])
        return found


class _Search:
    """At one point. A `state` is a mean and then a curvature."""

    def __init__(self, workers: Workers, point: Conditional) -> None:
        assert point.factor is not None
        assert point.curvature is not None
        self.workers, self.field, self.point = workers, workers.field, point
        self.log_density, self.residual = np.nan, np.inf
        self.state = self.laplace = self.accepted = np.append(point.mode, point.curvature)
        self.covariance = point.factor.covariance()
        self.failures = 0
        self.last: Expectation | None = None
        self.steps: list[tuple[Floats, Floats]] = []  # where each led, and its size in each node

    @property
    def mean(self) -> Floats:
        return self.state[: self.field.model.size]

    def result(self) -> Refitted:
        assert self.last is not None
        curvature = self.state[self.field.model.size :]
        plain = Refitted(self.point.theta, self.mean, curvature, self.covariance, curvature, self.log_density)
        if self.last.thirds is None:
            return with_own_pairs(self.field, plain, self.last.skews, self.last.self_pairs)
        return with_all_pairs(self.field, plain, self.whole_covariance(), self.last.thirds, self.last.self_pairs)

    def whole_covariance(self) -> Floats:
        return self._factor(self.state).solve(np.eye(self.field.model.size))

    def move_to(self, state: Floats) -> bool:
        """Stays where it is if the precision there is not positive definite."""
        try:
            self.state, self.covariance = state, self._factor(state).covariance()
        except NotPositiveDefiniteError:
            return False
        return True

    def advance(self, at: Expectation | None) -> None:
        field, theta, diagonal = self.field, self.point.theta, self.field.model.layout.diagonal
        try:
            factor = self.workers.factor(theta, at.curvature) if at else None
        except NotPositiveDefiniteError:
            factor = None
        if at is None or factor is None:
            self.residual, self.failures = np.inf, self.failures + 1
            self.move_to((self.state + self.accepted) / 2)
            return
        away = self.mean - field.model.prior_mean(theta)
        objective, gradient = penalised(field, field.precision(theta), away, at.value, at.gradient)
        step, covariance = factor.solve(gradient), factor.covariance()
        self.log_density = laplace_value(field, theta, objective, float(gradient @ step), factor)
        before, after = (np.maximum(each[diagonal], 1e-200) for each in (self.covariance, covariance))
        size = np.append(step / np.sqrt(before), np.log(after / before))
        self.last, self.accepted, self.residual = at, self.state, float(np.abs(size).max())
        self.steps = [*self.steps[1 - _MIXED_STEPS :], (np.append(self.mean + step, at.curvature), size)]
        states, sizes = map(np.array, zip(*self.steps, strict=True))
        products = sizes @ sizes.T
        shares = np.linalg.solve(products + np.diag(1e-3 * np.diag(products) + 1e-30), np.ones(len(sizes)))
        if len(states) == 1 or not self.move_to(shares @ states / shares.sum()):
            self.state, self.covariance = states[-1], covariance

    def _factor(self, state: Floats) -> PointFactor:
        return self.workers.factor(self.point.theta, state[self.field.model.size :])
