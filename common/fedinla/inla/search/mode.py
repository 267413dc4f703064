"""The whole search: from the start to the mode, choosing the quadrature on the way."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.budget import Budget
from fedinla.inla.conditional import Conditionals
from fedinla.inla.quadrature import Probe, QuadratureChoice, choose_orders
from fedinla.inla.rounds import Orders
from fedinla.inla.search.analytic import AnalyticDerivatives
from fedinla.inla.search.maximise import (
    Derivatives,
    ModeSearch,
    TaylorExpansion,
    bounded_step,
    first_expansion,
    maximise,
)
from fedinla.inla.search.stencil import FiniteDifferences, stencil_points

# Squared distances from the mode, in sds, from which one step may do: with the curvature, and with an estimate of it.
_NEAR, _NEAR_BY_GRADIENTS = 16.0, 2.0
_MOST_CHOICES = 3  # of the quadrature: the first, one where that moves the mode, and one in case it moves again
_SLIGHT_CHANGE = 0.1  # in sds: an expansion that new orders would change by less is kept
_SHORT_STEP = 1.0  # in θ, or in the nodes' units: on a log scale, Newton's method converges from within this
_MOST_COLD_POINTS = 10  # of a stencil, which is that of three hyperparameters


def find_mode(
    conditionals: Conditionals,
    budget: Budget,
    design_rows: int,
    orders: Orders,
    progress: Callable[[str], None],
    start: tuple[Floats, Floats] | None = None,
    rough: bool = False,
) -> tuple[ModeSearch, QuadratureChoice]:
    """From `start` = (θ, x) if it is given, and with the quadrature `orders` until better ones are chosen.

    A `rough` search only shows the integration where to look. It stops a step early, and takes fewer Newton rounds.
    """
    model, is_cheap = conditionals.model, not (budget.expensive or budget.many_rows)
    # A gradient takes fewer points than a stencil but more rounds, which a mixed model would rather save.
    by_gradients = budget.expensive or (budget.many_rows and bool(model.effects) and not model.partial)
    analytic = AnalyticDerivatives(conditionals) if by_gradients and len(model.parameters) else None
    plain = analytic or FiniteDifferences(conditionals, budget.many_rows and not model.quadratic, rough)
    derivatives = _Probing(plain, conditionals, design_rows, ahead=bool(orders) and is_cheap)
    near = _NEAR_BY_GRADIENTS if analytic else _NEAR
    theta, x = start or _cold_start(conditionals, budget)
    conditionals.orders = orders
    taylor = first_expansion(model, derivatives, theta, x)
    choice = QuadratureChoice(orders, 0.0, 0.0)
    for _ in range(_MOST_CHOICES if orders else 0):
        taylor = maximise(model, derivatives, taylor, near, progress).taylor
        probe = derivatives.probe_for(taylor)
        choice = choose_orders(probe)
        conditionals.orders = choice.orders
        if choice.orders == probe.base or (rough and choice.changed < _SLIGHT_CHANGE):
            break
        step = taylor.newton_step if taylor.decrement < near else np.zeros(len(theta))
        again = derivatives.at(taylor.centre.theta + step, taylor.centre.mode + taylor.mode_jacobian @ step, taylor)
        taylor = (
            first_expansion(model, plain, taylor.centre.theta, taylor.centre.mode) if again.centre.failure else again
        )
        if probe.holds_at(taylor):
            break
    search = maximise(model, plain, taylor, near * rough, progress)
    # The average information will do where the real curvature would cost many gradients. A split normal needs it.
    if analytic and not rough and (len(theta) <= 4 or model.study.inference.approximation == "laplace"):
        search = ModeSearch(analytic.with_hessian(search.taylor, budget.batch), search.problem)
    return search, choice


class _Probing:
    """Derivatives that may send the quadrature's first probe `ahead`, with a step that should end near the mode."""

    def __init__(self, derivatives: Derivatives, conditionals: Conditionals, design_rows: int, ahead: bool) -> None:
        self._derivatives, self._ahead = derivatives, ahead
        self._probe_at = partial(Probe, conditionals, design_rows=design_rows)
        self._probe: Probe | None = None

    def at(self, theta: Floats, start: Floats, last: TaylorExpansion | None) -> TaylorExpansion:
        if self._ahead and last and np.abs(last.newton_step).max() < _SHORT_STEP:
            self._ahead, self._probe = False, self._probe_at(last)
            self._probe.join_next_round()
        return self._derivatives.at(theta, start, last)

    def probe_for(self, taylor: TaylorExpansion) -> Probe:
        sent, self._probe, self._ahead = self._probe, None, False
        return sent if sent and sent.holds_at(taylor) else self._probe_at(taylor)


def _cold_start(conditionals: Conditionals, budget: Budget) -> tuple[Floats, Floats]:
    """The long first steps in x are taken without quadrature. A small stencil beside them gives a step in θ too."""
    model = conditionals.model
    theta, x = model.parameters.start, model.latent_start
    if model.quadratic or not len(theta) or budget.expensive:
        return theta, x
    if not budget.many_rows and len(stencil_points(len(theta))) <= _MOST_COLD_POINTS:
        taylor = FiniteDifferences(conditionals).expansion(theta, x, None, np.inf)
        if not taylor.centre.failure:
            step = bounded_step(taylor)
            moves = np.array([taylor.centre.mode - x, taylor.mode_jacobian @ step])
            if np.abs(moves / model.node_units).max(initial=0) < _SHORT_STEP:
                return theta + step, x + moves.sum(axis=0)
            x = taylor.centre.mode
    (first,) = conditionals.find_modes(theta[None], x[None], tolerance=10.0)
    return theta, model.latent_start if first.failure else first.mode
