"""Whether private effects are integrated by quadrature, and with how many nodes.

Every input is a sum over all sites, so the choice does not depend on how the groups are split among them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.conditional import Conditionals
from fedinla.inla.rounds import Expansions, Orders
from fedinla.inla.search.maximise import TaylorExpansion, bounded_step
from fedinla.model import Model
from fedinla.questions import MAX_QUADRATURE_NODES

_ORDER_SETS = ((3, 5, 7, 11), (15, 21, 31, 41, 61), (81, 121))
_LARGE_GROUP = 10  # rows
_MAX_WORK = 6e7  # rows × nodes, or groups × shared nodes × nodes, for one point
_PROBE_SDS = 2.0
_SLIGHT_RISE = 0.1  # in θ: the order that a group needs grows about as its variance, so by less than the next one tried
_TOLERANCE = 0.01  # in posterior sds
_VALUE_TOLERANCE = 0.25  # of the log marginal likelihood


@dataclass(frozen=True)
class QuadratureChoice:
    """`error` is what more nodes would still change, and `moved` what Laplace's method would: both in posterior sds.

    `changed` is how far the answers under the orders so far are from those under these.
    """

    orders: Orders
    error: float
    moved: float
    changed: float = 0.0


def without_quadrature(model: Model, reason: str = "") -> str:
    """In words, how the private effects are then integrated."""
    if not model.private:
        return "none"
    if model.quadratic:
        return "exactly, as they are Gaussian"
    return f"by Laplace's method, as {reason}" if reason else "by Laplace's method"


def first_orders(model: Model, design_rows: int) -> tuple[Orders, str]:
    """Orders to start the search with, and in words how the private effects are integrated."""
    if not model.private or model.quadratic:
        return (), without_quadrature(model)
    if model.partial:
        return (), "by a Gaussian variational approximation"
    if model.study.inference.approximation == "laplace":
        return (), without_quadrature(model, "asked")
    if model.anonymous:
        return (), without_quadrature(model, "they span a large shared effect")
    if not model.plan.nesting:
        return (), without_quadrature(model, "they are crossed")
    sizes = [model.plan.rows / model.plan.private[term.name] for term in model.private for _ in term.columns]
    # Beyond two levels, the nodes multiply to more than the search and the choice of orders are worth.
    for orders in (tuple(3 if size >= _LARGE_GROUP or len(sizes) > 2 else 7 for size in sizes), (3,) * model.depth):
        if math.prod(orders) <= _most_nodes(model, design_rows):
            return orders, "by adaptive Gauss-Hermite quadrature"
    return (), without_quadrature(model, "they are too many for quadrature")


def choose_orders(probe: "Probe") -> QuadratureChoice:
    """Each level gets the lowest order that agrees with the highest one tried."""
    base, most = probe.base, probe.most
    tried: list[list[Orders]] = [[] for _ in base]
    chosen, errors, open_levels = list(base), [0.0] * len(base), list(range(len(base)))
    for orders in _ORDER_SETS:
        for level in open_levels:
            tried[level] += probe.rules(level, orders)
        probe.evaluate([rule for level in open_levels for rule in tried[level]])
        for level in open_levels[:]:
            *lower, highest = tried[level]
            distances = {rule: probe.distance(rule, highest) for rule in lower}
            enough = [rule for rule in lower if all(distances[above] < _TOLERANCE for above in lower if above >= rule)]
            chosen[level] = min(enough, default=highest)[level]
            errors[level] = distances[min(enough, default=lower[-1])] if lower else 0.0
            if enough:
                open_levels.remove(level)
    while math.prod(chosen) > most:
        level = int(np.argmax(chosen))
        *_, lower_rule = (rule for rule in tried[level] if rule[level] < chosen[level])
        chosen[level], errors[level] = lower_rule[level], probe.distance(lower_rule, tried[level][-1])
    moved = probe.distance((), tried[-1][-1], with_value=False)
    changed = sum(
        probe.distance(base, rule) for level, order in enumerate(chosen) for rule in probe.rules(level, [order])
    )
    return QuadratureChoice(tuple(chosen), max(errors), moved, changed)


def _most_nodes(model: Model, design_rows: int) -> float:
    work = max(design_rows, max(model.plan.private.values()) * model.group_width)
    return min(MAX_QUADRATURE_NODES, _MAX_WORK / work)


class Probe:
    """The sites' answers under several rules, at the mode and a step up in each private hyperparameter.

    The search has not yet reached the mode, and few nodes may do where it stands, so its next step is taken first.
    """

    def __init__(self, conditionals: Conditionals, taylor: TaylorExpansion, design_rows: int) -> None:
        self._conditionals, self._centre, covariance = conditionals, taylor.centre, taylor.covariance
        self.base, self.most = conditionals.orders, _most_nodes(conditionals.model, design_rows)
        self._indices = indices = np.concatenate([term.indices for term in conditionals.model.private])
        steps = np.clip(_PROBE_SDS * covariance[indices] / np.sqrt(covariance[indices, indices])[:, None], -1, 1)
        self._sds = np.abs(steps[np.arange(len(indices)), indices]) / np.sqrt(covariance[indices, indices])
        steps = bounded_step(taylor) + np.vstack([np.zeros(len(covariance)), steps])
        self._theta, self._x = taylor.centre.theta + steps, taylor.centre.mode + steps @ taylor.mode_jacobian.T
        self._answers: dict[Orders, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def holds_at(self, taylor: TaylorExpansion) -> bool:
        """Whether no private sd is much larger than was expected, as it may be once more nodes are used."""
        rises = (taylor.centre.theta + taylor.newton_step - self._theta[0])[self._indices]
        return bool((rises < np.maximum(np.sqrt(np.diag(taylor.covariance))[self._indices], _SLIGHT_RISE)).all())

    def rules(self, level: int, orders: Sequence[int]) -> list[Orders]:
        """With those of the orders at that level that the sites accept."""
        base, highest = self.base, self._conditionals.rounds.max_order
        rules = [(*base[:level], order, *base[level + 1 :]) for order in orders if order <= highest]
        return [rule for rule in rules if math.prod(rule) <= self.most]

    def join_next_round(self) -> None:
        """Asks for the first set of rules, which is usually enough."""
        new = self._new([rule for level in range(len(self.base)) for rule in self.rules(level, _ORDER_SETS[0])])
        self._conditionals.rounds.expand_later(*self._points(new), partial(self._receive, new))

    def evaluate(self, rules: list[Orders]) -> None:
        if new := self._new(rules):
            self._receive(new, self._conditionals.rounds.expand(*self._points(new)))

    def _new(self, rules: list[Orders]) -> list[Orders]:
        return [rule for rule in dict.fromkeys([(), *rules]) if rule not in self._answers]

    def _points(self, rules: list[Orders]) -> tuple[Floats, Floats, list[Orders]]:
        times = (len(rules), 1)
        return np.tile(self._theta, times), np.tile(self._x, times), [rule for rule in rules for _ in self._theta]

    def _receive(self, rules: list[Orders], answer: Expansions) -> None:
        count = len(self._theta)
        values = np.where(answer.failed, np.nan, answer.value).reshape(len(rules), count)
        for index, rule in enumerate(rules):
            self._answers[rule] = values[index], answer.gradient[index * count], answer.curvature[index * count]

    def distance(self, rule: Orders, reference: Orders, with_value: bool = True) -> float:
        """To first order, the largest change that the rule makes to a mode or an sd, in posterior sds."""
        values, gradient, curvature = (
            a - b for a, b in zip(self._answers[rule], self._answers[reference], strict=True)
        )
        factor, field = self._centre.factor, self._conditionals.field
        assert factor is not None
        covariance = factor.selected_inverse()[field.on_layout]
        layout = field.model.layout
        sds = np.sqrt(np.maximum(covariance[layout.diagonal], 1e-300))
        distances = [
            *np.abs(values[1:] - values[0]) / self._sds,
            np.abs(factor.solve(gradient) / sds).max(),
            abs(layout.trace(covariance, curvature)) / (2 * np.sqrt(layout.size)),
            with_value * abs(values[0]) * _TOLERANCE / _VALUE_TOLERANCE,
        ]
        return float(np.nan_to_num(np.max(distances), nan=np.inf))
