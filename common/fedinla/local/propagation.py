"""A site's share of one step of expectation propagation, which `fedinla.inla.propagation` describes.

A site keeps nothing between requests, so it has no cavities. From the mean m and variance v of a row's predictor, it
finds the quadratic that stands in for the row's log-likelihood l: the ν and τ for which the tilted density

    N(η; m, v) exp(l(η) − ν (η − m) + ½ τ (η − m)²)

has that same mean and variance. They minimise its log-integral less ½ τ v, which is convex. Under a canonical link
the response is absorbed by ν, so τ and the tilted skewness show no more of it than the curvature at the mode does.

Opper, M. and Winther, O. (2005). Expectation consistent approximate inference. Journal of Machine Learning Research 6,
2177-2204.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from fedinla.arrays import Floats, Ints, Sparse
from fedinla.gauss_hermite import normal_rule
from fedinla.linalg.triples import triples_of
from fedinla.local.data import SiteData
from fedinla.local.design import Design
from fedinla.local.likelihood import Stretch
from fedinla.local.second_order import own_cubes
from fedinla.questions.bounds import zero_failed_points
from fedinla.sites import Request

_NODES = 21
_PREDICTORS_AT_ONCE = 8_000  # rows × points: keeps the arrays on the nodes in the processor's cache
_POINT_ROWS_AT_ONCE = 100_000
_SMALLEST_VARIANCE = 1e-9  # relative to the family's scale; below it, τ would be rounding error
_MATCHED = 1e-9
_MAX_TRIALS = 100


def propagate(data: SiteData, request: Request) -> dict[str, Floats]:
    """The arrays that `fedinla.questions.exact` lists, with points first."""
    answer, count = {name: np.zeros(shape) for name, shape in request.expects.items()}, len(request.arrays["theta"])
    rows, step = list(_distinct_rows(data)), max(1, _POINT_ROWS_AT_ONCE // len(data.design))
    for points in (slice(first, first + step) for first in range(0, count, step)):
        arguments = {name: request.arrays[name][points] for name in ("theta", "mean", "covariance", "directions")}
        for name, values in _sums(data, rows, arguments, bool(len(request.arrays["every_third"]))).items():
            answer[name][points] = values
    zero_failed_points(answer)
    return answer


def _distinct_rows(data: SiteData) -> Iterator[tuple[Stretch, Ints]]:
    """With their rows of the design. Merged rows are taken apart again, since the split decides which are merged."""
    for original, indices in zip(data.originals, data.design_rows, strict=True):
        codes = np.unique(original.response.y, return_inverse=True)[1]
        _, first, alike = np.unique(indices * len(codes) + codes, return_index=True, return_inverse=True)
        copies = np.bincount(alike, original.weights).astype(float)
        yield replace(original, response=original.response.take(first), weights=copies), indices[first]


def _sums(
    data: SiteData, rows: list[tuple[Stretch, Ints]], arguments: Mapping[str, Floats], every_third: bool
) -> dict[str, Floats]:
    model, design, theta = data.model, data.design, arguments["theta"]
    covariance = np.ascontiguousarray(arguments["covariance"].T)
    mean = design.predictor(np.ascontiguousarray(arguments["mean"].T))
    variance = np.maximum(design.variance(covariance), _SMALLEST_VARIANCE * data.likelihood.squared_scale(theta))
    value, slope, curvature, skew, squared_skew = _by_design_row(rows, theta, mean, np.sqrt(variance))
    third, units = skew / variance**1.5, model.node_units
    answer = {
        "value": value.sum(axis=0),
        "gradient": design.gather(slope / np.sqrt(variance)).T * units,
        "curvature": design.curvature(curvature / variance).T * model.entry_units,
        "self_pairs": design.curvature(squared_skew / variance).T * model.entry_units,
    }
    if every_third:
        answer["value"] -= squared_skew.sum(axis=0) / 12
        return answer | {"thirds": _thirds(design, third) * triples_of(model.layout).scales(covariance.T)}
    skews, own = np.zeros((2, len(theta), model.size))
    for k in range(len(theta) if model.effects else 0):
        cubes = own_cubes(design, covariance[:, k], variance[:, k], design.own_covariances(covariance[:, k]))
        skews[k] = np.bincount(design.nodes.ravel(), (third[:, k, None] * cubes).ravel(), model.size)
        answer["value"][k] -= (squared_skew[:, k] / variance[:, k] ** 3) @ (cubes**2).sum(axis=1) / 12
        shared = design.own_covariances(covariance[:, k])
        own[k] = np.bincount(design.nodes.ravel(), (third[:, k, None] * shared * shared * shared).ravel(), model.size)
    along = np.zeros((len(theta), arguments["directions"].shape[2]))
    step = max(1, _POINT_ROWS_AT_ONCE // len(design))
    for k, directions in enumerate(arguments["directions"]):
        for first in range(0, along.shape[1], step):
            moved = design.apply(directions[:, first : first + step])
            along[k, first : first + step] = third[:, k] @ (moved * moved * moved)
    return answer | {"skews": skews, "own_cubes": own / units**3, "cubes": along}


def _by_design_row(rows: list[tuple[Stretch, Ints]], theta: Floats, mean: Floats, sd: Floats) -> Floats:
    """(5, design rows, K): sums of the log-integral, ν √v, τ v, the tilted skewness and its square."""
    sums, (nodes, _) = np.zeros((5, *mean.shape)), normal_rule(_NODES)
    step = max(1, _PREDICTORS_AT_ONCE // len(theta))
    for stretch, indices in rows:
        assert stretch.weights is not None
        for some in (slice(first, first + step) for first in range(0, len(indices), step)):
            single, own = replace(stretch, response=stretch.response.take(some), weights=None), indices[some]
            kernel = single.kernel(mean[own, None] + nodes[:, None] * sd[own, None], theta)
            start = kernel.gradient[:, _NODES // 2] * sd[own], kernel.curvature[:, _NODES // 2] * sd[own] ** 2
            values = kernel.value.transpose(1, 0, 2).reshape(_NODES, -1)
            found = _matched(values, np.reshape(start, (2, -1))).reshape(4, len(own), -1)
            found[0] += single.constant(theta)
            found = np.concatenate([found, found[3:] ** 2]) * stretch.weights[some, None]
            firsts = np.flatnonzero(np.diff(own, prepend=-1))  # `own` rises
            sums[:, own[firsts]] += np.add.reduceat(found, firsts, axis=1)
    return sums


def _matched(values: Floats, start: Floats) -> Floats:
    """(4, m): the log-integral, ν √v, τ v and the skewness, from l on the rule's nodes (nodes, m). NaN on failure.

    Newton's method from `start`, which halves a step that goes uphill.
    """
    z, weights = normal_rule(len(values))
    statistics, powers = np.column_stack([-z, (z * z - 1) / 2]), z ** np.arange(5)[:, None]
    level = values[len(z) // 2]
    values = values - level + np.log(weights)[:, None]
    found, active = np.full((4, len(level)), np.nan), np.arange(len(level))
    base, step, lowest = start, np.zeros(start.shape), np.full(len(level), np.inf)
    for _ in range(_MAX_TRIALS):
        trial = base + step
        terms = values + statistics @ trial
        peak = terms.max(axis=0)
        total, *moments = powers @ np.exp(np.maximum(terms - peak, -700))
        objective, (m1, m2, m3, m4) = peak + np.log(total), moments / total
        done = np.maximum(np.abs(m1), np.abs(m2 - 1)) < _MATCHED
        found[:, active[done]] = np.array([objective + trial[1] / 2, *trial, m3 - 3 * m1])[:, done]
        # The ridge keeps the step finite where one node has all the weight.
        a, b, c, excess = m2 - m1 * m1 + 1e-6, (m1 * m2 - m3) / 2, (m4 - m2 * m2) / 4 + 1e-6, (m2 - 1) / 2
        newton = np.array([c * m1 + b * excess, -a * excess - b * m1]) / (a * c - b * b)
        newton /= np.maximum(1, np.abs(newton).max(axis=0) / (1 + np.abs(trial).max(axis=0)))
        downhill = objective <= lowest + 1e-10
        base, step = np.where(downhill, trial, base), np.where(downhill, newton, step / 2)
        lowest, kept = np.where(downhill, objective, lowest), ~done & np.isfinite(objective)
        if not kept.any():
            break
        if not kept.all():
            active, lowest = active[kept], lowest[kept]
            values, base, step = values[:, kept], base[:, kept], step[:, kept]
    found[0] += level
    return found


def _thirds(design: Design, third: Floats) -> Floats:
    """(K, triples): Σᵢ thirdᵢ aᵢ ⊗ aᵢ ⊗ aᵢ over the rows aᵢ of the design."""
    triples = triples_of(design.model.layout)
    total = _of_effects(design) @ third
    for j, column in enumerate(design.fixed.T):
        own = triples.lowest == j
        total[own] = design.curvature(third * column[:, None])[triples.entries[own]]
    return total.T


def _of_effects(design: Design) -> Sparse:
    """(triples, rows): what one unit of each row's third derivative adds to the triples of effects' nodes."""
    triples = triples_of(design.model.layout)
    slots = np.array(list(combinations_with_replacement(range(design.nodes.shape[1]), 3)), dtype=int).reshape(-1, 3)
    products = design.weights[:, slots].prod(axis=2)
    rows, which = np.nonzero(products)
    positions = triples.locate(design.nodes[rows[:, None], slots[which]])
    return sparse.csr_array((products[rows, which], (positions, rows)), (len(triples), len(design)))
