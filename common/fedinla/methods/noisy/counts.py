"""The likelihood of noisy counts by area, worked out at the coordinator in place of the sites' answers.

A count z is y ~ Poisson(μ = e^η) plus N(0, s²), so p(z | η) = Σ_y Poisson(y | μ) N(z − y | 0, s²). The k-th derivative
of its log in η is the k-th cumulant of y given z, less μ. The sum runs over a window around the mode of y.
"""

import math

import numpy as np
from scipy import sparse
from scipy.special import gammaln, wrightomega

from fedinla.arrays import Floats, Ints
from fedinla.gauss_hermite import normal_rule
from fedinla.inla.rounds import Corrections, Expansions, Orders, Rounds, SecondOrderSums, Sensitivity
from fedinla.model import Model
from fedinla.model.areas import AreaDesign
from fedinla.sites import Sites

_WINDOW, _TERMS_AN_SD = 49, 1.5
_HIGHEST = 60.0  # of η, at which a point has failed
_NODES = 5  # of the expectation over η


def derivatives(counts: Floats, sd: float, eta: Floats) -> Floats:
    """(5, ...): log p(z | η) and its first four derivatives."""
    eta = np.minimum(eta, _HIGHEST)
    mode = sd**2 * wrightomega(eta + (counts + 0.5) / sd**2 - 2 * math.log(sd))
    # Where y is spread widely, every few terms of so smooth a sum give all of it.
    stride = np.maximum(np.floor((1 / np.maximum(mode, 1) + 1 / sd**2) ** -0.5 / _TERMS_AN_SD), 1)
    y = np.maximum(np.rint(mode) - _WINDOW // 2 * stride, 0)[..., None] + stride[..., None] * np.arange(_WINDOW)
    logs = y * eta[..., None] - gammaln(y + 1) - ((counts[..., None] - y) / sd) ** 2 / 2
    peak = logs.max(axis=-1)
    weights = np.exp(logs - peak[..., None])
    total = weights.sum(axis=-1)
    first = (weights * y).sum(axis=-1) / total
    y -= first[..., None]
    weights *= y
    second, third, fourth = (np.multiply(weights, y, out=weights).sum(axis=-1) / total for _ in range(3))
    value = peak + np.log(total * stride / (sd * math.sqrt(2 * math.pi)))
    return np.array([value, first, second, third, fourth - 3 * second**2]) - np.exp(eta)


class NoisyCounts(Rounds):
    """Asks no site. Each method gives what `fedinla.local` would for rows with this likelihood."""

    def __init__(self, model: Model, sites: Sites, design: AreaDesign, counts: Floats, sd: float) -> None:
        super().__init__(model, sites)
        self._design, self._counts, self._sd = design, counts, sd
        nodes, weights = design.nodes, design.weights
        self._matrix = _by_area(weights, nodes, model.size)
        self._entries = model.layout.locate(nodes[:, :, None], nodes[:, None, :])
        later, earlier = np.tril_indices(nodes.shape[1])
        self._pairs = _by_area(
            weights[:, later] * weights[:, earlier], self._entries[:, later, earlier], model.layout.nnz
        )

    def predictor(self, x: Floats) -> Floats:
        return x @ self._matrix.T + self._design.offset

    def on_layout(self, curvatures: Floats) -> Floats:
        """From the areas' curvatures in η."""
        return curvatures @ self._pairs

    def expand(self, theta: Floats, x: Floats, orders: Orders | list[Orders]) -> Expansions:
        value, first, second, _, _ = self._at(eta := self.predictor(x))
        failed = ~(eta.max(axis=1) < _HIGHEST)
        return Expansions(failed, value.sum(axis=1), first @ self._matrix, self.on_layout(-second))

    def sensitivity(self, theta: Floats, x: Floats, orders: Orders, covariance: Floats) -> list[Sensitivity]:
        third, none = self._at(self.predictor(x))[3], np.zeros(theta.shape[1])
        trace_gradients = (third * self._covariances(covariance)[1] / 2) @ self._matrix
        return [Sensitivity(False, each, none, none, np.zeros((len(none), len(each)))) for each in trace_gradients]

    def second_order(self, theta: Floats, x: Floats, covariance: Floats) -> SecondOrderSums:
        (*_, third, fourth), (own, variance) = self._at(self.predictor(x)), self._covariances(covariance)
        sds = np.sqrt(np.maximum(covariance[:, self.model.layout.diagonal], 1e-200))
        value, trace_gradient = (fourth * variance**2).sum(axis=1) / 8, (third * variance / 2) @ self._matrix
        return SecondOrderSums(~np.isfinite(value), value, trace_gradient, self._own_cubes(third, own) / sds**3)

    def correct(
        self, theta: Floats, x: Floats, orders: Orders, covariance: Floats, mean: Floats, directions: Floats
    ) -> Corrections:
        (_, first, _, third, _), (own, variance) = self._at(self.predictor(x)), self._covariances(covariance)
        centre, sds = self.predictor(mean), np.sqrt(variance)
        nodes, weights = normal_rule(_NODES)
        expected = np.tensordot(weights, [self._at(centre + node * sds) for node in nodes], 1)
        cubes = [third[k] @ (self._matrix @ each) ** 3 for k, each in enumerate(directions)]
        return Corrections(
            np.zeros(len(x), dtype=bool),
            (expected[1] - first) @ self._matrix,
            self.on_layout(-expected[2]),
            np.zeros(len(x)),
            np.reshape(cubes, directions.shape[::2]),
            self._own_cubes(third, own)[: len(directions)],
        )

    def _at(self, eta: Floats) -> Floats:
        """One point at a time, to hold only one point's windows."""
        with np.errstate(all="ignore"):
            return (
                derivatives(self._counts, self._sd, eta) if eta.ndim == 1 else np.stack([*map(self._at, eta)], axis=1)
            )

    def _covariances(self, covariance: Floats) -> tuple[Floats, Floats]:
        """Of each area's predictor with each of its nodes (K, areas, m), and with itself (K, areas)."""
        weights = self._design.weights
        own = np.array([np.einsum("amn,an->am", each[self._entries], weights) for each in covariance])
        return own, np.maximum((own * weights).sum(axis=2), 0)

    def _own_cubes(self, third: Floats, own: Floats) -> Floats:
        """(K, n), and zero for the coefficients."""
        nodes, cubes = (each[..., self.model.fixed.size :] for each in (self._design.nodes, third[..., None] * own**3))
        return np.array([np.bincount(nodes.ravel(), each.ravel(), self.model.size) for each in cubes])


def _by_area(values: Floats, columns: Ints, width: int) -> sparse.csr_array:
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))
