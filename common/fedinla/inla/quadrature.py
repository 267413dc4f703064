"""Whether private effects are integrated by quadrature, and with how many nodes.

Every input is a sum over all sites, so the choice does not depend on how the groups are split among them.
"""

import math
from dataclasses import dataclass

import numpy as np

from fedinla.inla.conditional import Conditionals
from fedinla.inla.rounds import Orders
from fedinla.inla.search.maximise import TaylorExpansion
from fedinla.model import Model
from fedinla.questions import MAX_QUADRATURE_NODES

_ORDER_SETS = ((3, 5, 7, 11), (15, 21, 31, 41, 61), (81, 121))
_LARGE_GROUP = 10  # rows
_MAX_WORK = 6e7  # rows × nodes, or groups × shared nodes × nodes, for one point
_PROBE_SDS = 2.0
_LONGEST_STEP = 1.5  # in θ
_TOLERANCE = 0.01  # in posterior sds
_VALUE_TOLERANCE = 0.25  # of the log marginal likelihood


@dataclass(frozen=True)
class QuadratureChoice:
    """`error` is what more nodes would still change, and `moved` what Laplace's method would: both in posterior sds."""

    orders: Orders
    error: float
    moved: float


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
    for orders in (tuple(3 if size >= _LARGE_GROUP else 7 for size in sizes), (3,) * model.depth):
        if math.prod(orders) <= _most_nodes(model, design_rows):
            return orders, "by adaptive Gauss-Hermite quadrature"
    return (), without_quadrature(model, "they are too many for quadrature")


def choose_orders(conditionals: Conditionals, taylor: TaylorExpansion, design_rows: int) -> QuadratureChoice:
    """Each level gets the lowest order that agrees with the highest one tried."""
    model, base = conditionals.model, conditionals.orders
    probe, most = _Probe(conditionals, taylor), _most_nodes(model, design_rows)
    tried: list[list[Orders]] = [[] for _ in base]
    chosen, errors = list(base), [0.0] * len(base)
    open_levels, highest_order = list(range(len(base))), conditionals.rounds.max_order
    for orders in _ORDER_SETS:
        for level in open_levels:
            rules = [(*base[:level], order, *base[level + 1 :]) for order in orders if order <= highest_order]
            tried[level] += [rule for rule in rules if math.prod(rule) <= most]
        probe.evaluate([(), *(rule for level in open_levels for rule in tried[level])])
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
    return QuadratureChoice(tuple(chosen), max(errors), probe.distance((), tried[-1][-1], with_value=False))


def _most_nodes(model: Model, design_rows: int) -> float:
    work = max(design_rows, max(model.plan.private.values()) * model.group_width)
    return min(MAX_QUADRATURE_NODES, _MAX_WORK / work)


class _Probe:
    """The sites' answers under several rules, at the mode and a step up in each private hyperparameter.

    The search has not yet reached the mode, and few nodes may do where it stands, so its next step is taken first.
    """

    def __init__(self, conditionals: Conditionals, taylor: TaylorExpansion) -> None:
        self._conditionals, self._centre = conditionals, taylor.centre
        covariance = taylor.covariance
        indices = np.concatenate([term.indices for term in conditionals.model.private])
        steps = np.clip(_PROBE_SDS * covariance[indices] / np.sqrt(covariance[indices, indices])[:, None], -1, 1)
        self._sds = np.abs(steps[np.arange(len(indices)), indices]) / np.sqrt(covariance[indices, indices])
        ahead = taylor.newton_step / max(1, np.abs(taylor.newton_step).max() / _LONGEST_STEP)
        self._steps = ahead + np.vstack([np.zeros(len(covariance)), steps])
        self._x = taylor.centre.mode + self._steps @ taylor.mode_jacobian.T
        self._answers: dict[Orders, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def evaluate(self, rules: list[Orders]) -> None:
        new, count = [rule for rule in dict.fromkeys(rules) if rule not in self._answers], len(self._steps)
        if not new:
            return
        theta, x = np.tile(self._centre.theta + self._steps, (len(new), 1)), np.tile(self._x, (len(new), 1))
        answer = self._conditionals.rounds.expand(theta, x, [rule for rule in new for _ in range(count)])
        values = np.where(answer.failed, np.nan, answer.value).reshape(len(new), count)
        for index, rule in enumerate(new):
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
