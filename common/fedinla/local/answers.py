"""The answers that a fit is made of. Each returns the arrays that `fedinla.questions` lists, with points first."""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from fedinla.arrays import Floats, Ints
from fedinla.errors import RefusalError
from fedinla.local.data import SiteData
from fedinla.local.disclosure.timing import few_stand_apart
from fedinla.local.expansion import Expansion
from fedinla.local.second_order import second_order
from fedinla.questions import MAX_ORDER, MAX_QUADRATURE_NODES
from fedinla.questions.bounds import zero_failed_points
from fedinla.sites import Request

Arrays = Mapping[str, Floats]

_NUMBERS_AT_ONCE = 150_000  # keeps the working arrays in the processor's cache
NEARBY = 0.3  # in θ
THETA_STEP = 1e-3
_FEWEST_EVENTS = 3  # that the check of proportional hazards may set apart, as the default min_cell
# From this variance of a row's predictor, one Newton step does not complete the variational correction.
LARGE_VARIANCE = 0.25


def answer_by_point(data: SiteData, request: Request) -> dict[str, Floats]:
    """At a point where a number is not finite or is too large to send, all are zero and `failed` is 1."""
    answer = {name: np.zeros(shape) for name, shape in request.expects.items()}
    for points, expansion in expansions(data, request.arrays, only_integrated=request.kind == "expand"):
        arguments = {name: array[points[points < len(array)]] for name, array in request.arrays.items()}
        for name, values in _ANSWERS[request.kind](expansion, arguments).items():
            answer[name][points[: len(values)]] = values
    zero_failed_points(answer)
    return answer


def expansions(data: SiteData, arrays: Arrays, only_integrated: bool = False) -> Iterator[tuple[Ints, Expansion]]:
    """The request's points, a few at a time.

    A warm start comes from the same request only, so that no bit of an answer depends on what was asked before.
    """
    last: Expansion | None = None
    wanted = [tuple(rule) for rule in arrays["orders"].tolist()]
    for rule in dict.fromkeys(wanted):
        orders = _checked_orders(data, rule)
        numbers = max(len(data.design) * max(math.prod(orders), data.width // 4, 1), data.model.layout.nnz // 4)
        points = np.flatnonzero([each == rule for each in wanted])
        for some in np.array_split(points, min(len(points), 1 + len(points) * numbers // _NUMBERS_AT_ONCE)):
            theta, x = arrays["theta"][some], _points_last(arrays["x"][some])
            is_near = (
                last is not None and np.abs(theta - last.theta[-1])[:, data.model.site_indices].max(initial=0) < NEARBY
            )
            start = [nodes[:, -1:] for nodes in last.v] if last is not None and is_near else []
            last = Expansion(data, theta, x, orders, start=start, only_integrated=only_integrated)
            yield some, last


def _checked_orders(data: SiteData, rule: tuple[float, ...]) -> tuple[int, ...]:
    if not any(rule):
        return ()
    allowed = all(order in range(3, MAX_ORDER + 1) for order in rule) and math.prod(rule) <= MAX_QUADRATURE_NODES
    if not (allowed and data.model.plan.nesting and not data.anonymous):
        raise RefusalError("The request asks for a quadrature beyond the limits. Check that all run the same release.")
    return tuple(map(int, rule))


def _points_last(values: Floats) -> Floats:
    return np.ascontiguousarray(values.T)


def _expand(at: Expansion, _: Arrays) -> Arrays:
    model = at.data.model
    gradient, curvature = at.derivatives()
    return {"value": at.value, "gradient": gradient.T * model.node_units, "curvature": curvature.T * model.entry_units}


def _sensitivity(at: Expansion, arguments: Arrays) -> Arrays:
    """Derivatives of G = value − ½ tr(Σ · curvature) at fixed Σ, which add up to the gradient of log p(θ | y).

    By name on the wire: "tilt" is ∂G/∂x less the gradient, "slopes" is ∂G/∂θ, "bends" is −∂²G/∂θ², and
    "gradient_slopes" is ∂gradient/∂θ.
    """
    model, covariance = at.data.model, _points_last(arguments["covariance"])
    variance = at.approximated_variance(covariance)

    def objective(near: Expansion) -> tuple[Floats, Floats]:
        if near.mode is None:
            trace = np.einsum("rk,rk->k", near.kernel.curvature, variance)
            return near.value - trace / 2, near.gather(near.kernel.gradient)
        gradient, curvature = near.derivatives()
        traces = [model.layout.trace(*pair) for pair in zip(covariance.T, curvature.T, strict=True)]
        return near.value - np.array(traces) / 2, gradient

    theta_gradient, theta_curvature = np.zeros((2, len(at.theta), len(model.site_indices)))
    mixed_derivatives = np.zeros((*theta_gradient.shape, model.size))
    middle = objective(at)[0]
    for j, step in enumerate(THETA_STEP * np.eye(at.theta.shape[1])[model.site_indices]):
        above, below = (objective(Expansion(at.data, at.theta + h, at.x, at.orders, start=at.v)) for h in (step, -step))
        theta_gradient[:, j] = (above[0] - below[0]) / (2 * THETA_STEP)
        theta_curvature[:, j] = (2 * middle - above[0] - below[0]) / THETA_STEP**2
        mixed_derivatives[:, j] = (above[1] - below[1]).T * model.node_units / (2 * THETA_STEP)
    trace_gradient = at.gather(at.third * variance).T * model.node_units / 2
    return {
        "tilt": trace_gradient,
        "slopes": theta_gradient,
        "bends": theta_curvature,
        "gradient_slopes": mixed_derivatives,
    }


def _correct(at: Expansion, arguments: Arrays) -> Arrays:
    """The expected gradient at `mean` less the gradient at the mode x ("pull"), and the expected `curvature`.

    `cubes` are the third derivatives along `directions`; `own_cubes` those along each column of Σ, counting only the
    rows that see the column's node. "loose" is zero unless some predictor is very uncertain.
    """
    model, covariance = at.data.model, _points_last(arguments["covariance"])
    variance = at.approximated_variance(covariance)
    expected = Expansion(at.data, at.theta, _points_last(arguments["mean"]), smoothing=variance, start=at.v)
    gradient, curvature = expected.derivatives()
    gradient_shift = gradient - at.data.design.gather(at.kernel.gradient)
    is_large = variance > LARGE_VARIANCE * at.data.likelihood.squared_scale(at.theta)
    non_gaussian = (np.abs(at.kernel.curvature) * variance * is_large).sum(axis=0)
    answer = {
        "pull": gradient_shift.T * model.node_units,
        "curvature": curvature.T * model.entry_units,
        "loose": non_gaussian,
    }
    return answer | _cubes(at, arguments["directions"], covariance)


def _cubes(at: Expansion, directions: Floats, covariance: Floats) -> dict[str, Floats]:
    count, size, width = directions.shape
    if not count:
        return {}
    if count < len(at.theta):
        at = Expansion(at.data, at.theta[:count], at.x[:, :count], at.orders)
    model, cubes, own = at.data.model, np.zeros((count, width)), np.zeros((count, size))
    step = max(1, _NUMBERS_AT_ONCE // at.eta.size)
    for first in range(0, width, step):
        moved = at.moves(directions[:, :, first : first + step])
        cubes[:, first : first + step] = np.einsum("rk,rmk->km", at.third, moved * moved * moved)
    if width < size and model.effects:
        shared = slice(model.effects[-1].nodes.stop)  # those of anonymous groups stay here
        own[:, shared] = at.own_cubes(covariance[:, :count])[shared].T
    return {"cubes": cubes, "own_cubes": own / model.node_units**3}


def _hazards(at: Expansion, _: Arrays) -> Arrays:
    """Time is measured by the share of the events that come before the middle of a row's interval."""
    model, design = at.data.model, at.data.design
    if not all(each.family.piecewise for each in model.families.values()):
        raise RefusalError("Only a Cox model has its hazards checked. Check that all run the same release.")
    baseline, count = model.effects[0], len(model.effects[0].latent.axes[0].labels)
    events = np.resize(model.plan.intervals.events if model.plan.intervals else 1.0, count)
    ranks = (np.cumsum(events) - events / 2) / events.sum()
    ranks = ranks[(design.nodes[:, 0] - baseline.nodes.start) % count]
    parts = [(k, rows, rows.response["event"] > 0) for k, rows in enumerate(at.data.parts)]
    of_events = [ranks[at.data.design_rows[k][is_event]] for k, _, is_event in parts]
    people = [rows.people.on(rows.lines[is_event]) * len(parts) + k for k, rows, is_event in parts]
    if few_stand_apart(np.concatenate(of_events), np.concatenate(people), _FEWEST_EVENTS):
        return {}  # the test holds without this site
    companions = design.fixed * ranks[:, None]
    information = np.empty((len(at.theta), model.fixed.size, model.fixed.size))
    cross = np.empty((len(at.theta), model.fixed.size, model.size))
    for j, column in enumerate(companions.T):
        weighted = at.less_private(at.kernel.curvature * column[:, None])
        information[:, j], cross[:, j] = weighted.T @ companions, design.gather(weighted).T
    return {"score": at.kernel.gradient.T @ companions, "information": information, "cross": cross}


_ANSWERS: Mapping[str, Callable[[Expansion, Arrays], Arrays]] = {
    "expand": _expand,
    "sensitivity": _sensitivity,
    "second_order": lambda at, arguments: second_order(at, _points_last(arguments["covariance"])),
    "correct": _correct,
    "hazards": _hazards,
}
