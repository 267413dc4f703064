"""The questions of a fit, asked of all sites and returned in the model's own units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedinla.arrays import Bools, Floats, Sparse
from fedinla.features import PIECES, WIDTHS
from fedinla.linalg.triples import triples_of
from fedinla.model import Model
from fedinla.model.implied import implied_entries
from fedinla.questions import CRITERIA, QUESTIONS, model_request
from fedinla.questions.bounds import decode_undefined
from fedinla.questions.exact import MAX_FIRST_ORDER, MAX_ORDER, PROPAGATION
from fedinla.sites import Sites, Summary

Orders = tuple[int, ...]  # of the quadrature at each private level; empty for Laplace's method


@dataclass(frozen=True)
class Expansions:
    """The summed log-likelihood at K points: `value` (K,), `gradient` (K, n), minus the Hessian (K, e)."""

    failed: Bools
    value: Floats
    gradient: Floats
    curvature: Floats

    def __getitem__(self, points: slice) -> "Expansions":
        return Expansions(self.failed[points], self.value[points], self.gradient[points], self.curvature[points])


@dataclass(frozen=True)
class Sensitivity:
    """At one point, the derivatives of G = ℓ − ½ tr(ΣH) at fixed Σ, for the log-likelihood ℓ with curvature H.

    trace_gradient:    (n,), −½ ∂tr(ΣH)/∂x.
    theta_gradient:    (d,), ∂G/∂θ.
    theta_curvature:   (d,), −∂²G/∂θⱼ².
    mixed_derivatives: (d, n), ∂²ℓ/∂θ∂x.
    """

    failed: bool
    trace_gradient: Floats
    theta_gradient: Floats
    theta_curvature: Floats
    mixed_derivatives: Floats


@dataclass(frozen=True)
class SecondOrderSums:
    """At K points; `fedinla.local.second_order` defines these."""

    failed: Bools
    value: Floats
    trace_gradient: Floats
    skews: Floats


@dataclass(frozen=True)
class Corrections:
    """At K points, from the log-likelihood's expectation under a Gaussian for x.

    gradient_shift: (K, n), the expected gradient less the gradient at the mode.
    curvature:      (K, e), the expected curvature.
    non_gaussian:   (K,), about how many parameters are too uncertain for a Gaussian.
    cubes:          third derivatives along the directions asked for; `own_cubes` along each column of Σ.
    """

    failed: Bools
    gradient_shift: Floats
    curvature: Floats
    non_gaussian: Floats
    cubes: Floats
    own_cubes: Floats


@dataclass(frozen=True)
class Propagated:
    """At K points, with the fields of `fedinla.inla.expectations.Expectation`.

    Either `thirds` (K, triples) is there, or `skews` and the cubes of `Corrections` are. The others are empty.
    """

    failed: Bools
    value: Floats
    gradient: Floats
    curvature: Floats
    self_pairs: Floats
    thirds: Floats
    skews: Floats
    cubes: Floats
    own_cubes: Floats


@dataclass(frozen=True)
class _Waiting:
    theta: Floats
    x: Floats
    orders: list[Orders]
    receive: Callable[[Expansions], None]


class Rounds:
    def __init__(self, model: Model, sites: Sites) -> None:
        self.model, self._sites = model, sites
        self._waiting: _Waiting | None = None

    @property
    def max_order(self) -> int:
        """Of a quadrature rule that every site accepts."""
        return MAX_FIRST_ORDER if self._sites.lacking(PROPAGATION) else MAX_ORDER

    def expand(self, theta: Floats, x: Floats, orders: Orders | list[Orders]) -> Expansions:
        waiting, self._waiting, count = self._waiting, None, len(theta)
        if waiting:
            orders = [*(orders if isinstance(orders, list) else [orders] * count), *waiting.orders]
            theta, x = np.vstack([theta, waiting.theta]), np.vstack([x, waiting.x])
        answer = self._ask("expand", theta, x, orders)
        gradient, curvature = answer["gradient"] / self.model.node_units, answer["curvature"] / self.model.entry_units
        found = Expansions(answer["failed"] > 0, answer["value"], gradient, curvature)
        if waiting:
            waiting.receive(found[count:])
        return found[:count]

    def expand_later(
        self, theta: Floats, x: Floats, orders: list[Orders], receive: Callable[[Expansions], None]
    ) -> None:
        """These points join the next `expand`, and so take no round of their own."""
        self._waiting = _Waiting(theta, x, orders, receive)

    def sensitivity(self, theta: Floats, x: Floats, orders: Orders, covariance: Floats) -> list[Sensitivity]:
        answer = self._ask("sensitivity", theta, x, orders, covariance=covariance)
        indices, units = self.model.site_indices, self.model.node_units
        theta_gradient, theta_curvature = np.zeros((2, *theta.shape))
        mixed_derivatives = np.zeros((*theta.shape, self.model.size))
        theta_gradient[:, indices], theta_curvature[:, indices] = answer["slopes"], answer["bends"]
        mixed_derivatives[:, indices] = answer["gradient_slopes"] / units
        failed, trace_gradient = (answer["failed"] > 0).tolist(), answer["tilt"] / units
        return list(map(Sensitivity, failed, trace_gradient, theta_gradient, theta_curvature, mixed_derivatives))

    def second_order(self, theta: Floats, x: Floats, covariance: Floats) -> SecondOrderSums:
        answer = self._ask("second_order", theta, x, (), covariance=covariance)
        trace_gradient = answer["tilt"] / self.model.node_units
        return SecondOrderSums(answer["failed"] > 0, answer["value"], trace_gradient, answer["skews"])

    def correct(
        self, theta: Floats, x: Floats, orders: Orders, covariance: Floats, mean: Floats, directions: Floats
    ) -> Corrections:
        answer = self._ask("correct", theta, x, orders, covariance=covariance, mean=mean, directions=directions)
        units = self.model.node_units
        gradient_shift, curvature = answer["pull"] / units, answer["curvature"] / self.model.entry_units
        own_cubes = answer["own_cubes"] * units**3
        return Corrections(answer["failed"] > 0, gradient_shift, curvature, answer["loose"], answer["cubes"], own_cubes)

    def propagate(
        self, theta: Floats, mean: Floats, covariance: Floats, every_third: bool, directions: Floats | None = None
    ) -> Propagated:
        model = self.model
        arrays = {"theta": theta, "mean": mean, "covariance": covariance, "every_third": np.ones(int(every_third))}
        arrays["directions"] = np.zeros((*mean.shape, 0)) if directions is None else directions
        answer = self._send("propagate", arrays)
        thirds = skews = cubes = own_cubes = np.zeros((len(theta), 0))
        if every_third:
            thirds = answer["thirds"] / triples_of(model.layout).scales(covariance)  # they travel in sds
        else:
            skews, cubes, own_cubes = answer["skews"], answer["cubes"], answer["own_cubes"] * model.node_units**3
        failed, gradient = answer["failed"] > 0, answer["gradient"] / model.node_units
        curvature, self_pairs = answer["curvature"] / model.entry_units, answer["self_pairs"] / model.entry_units
        return Propagated(failed, answer["value"], gradient, curvature, self_pairs, thirds, skews, cubes, own_cubes)

    def hazards(self, theta: Floats, x: Floats, orders: Orders) -> Summary:
        return self._ask("hazards", theta[None], x[None], orders)

    def meat(self, theta: Floats, x: Floats, orders: Orders) -> tuple[bool, Floats, Floats]:
        """Whether it failed, the meat and the information; see `fedinla.questions.robust`."""
        answer = self._ask("meat", theta[None], x[None], orders)
        units = np.append(self.model.node_units, np.ones(answer["information"].shape[1]))
        return bool(answer["failed"][0]), answer["meat"][0] / np.outer(units, units), answer["information"][0] / units

    def finish(
        self, theta: Floats, x: Floats, orders: Orders, covariance: Floats, mean: Floats, weights: Floats
    ) -> dict[str, float]:
        """The sums of CRITERIA, with NaN for one that a site could not compute."""
        sums = self._ask("finish", theta, x, orders, covariance=covariance, mean=mean, weights=weights)["criteria"]
        return dict(zip(CRITERIA, decode_undefined(sums).tolist(), strict=True))

    def _ask(self, kind: str, theta: Floats, x: Floats, orders: Orders | list[Orders], **more: Floats) -> Summary:
        by_point = orders if isinstance(orders, list) else [orders] * len(theta)
        rules = np.array([rule or (0,) * self.model.depth for rule in by_point], dtype=float)
        return self._send(kind, self._as_seen({"theta": theta, "x": x, "orders": rules, **more}))

    def _send(self, kind: str, arrays: dict[str, Floats]) -> Summary:
        request = model_request(kind, self.model, arrays)
        if self._travels(WIDTHS):
            request = replace(request, compact={name: self._implied.get(name) for name in QUESTIONS[kind].rounded})
        return self._sites.ask(request)

    def _travels(self, feature: str) -> bool:
        """Whether requests go under masks, and so over a network, to sites that all have it."""
        sites = self._sites
        return sites.traffic.secure_aggregation and set(sites.lacking(feature)).isdisjoint(sites.names)

    @cached_property
    def _implied(self) -> dict[str, Sparse]:
        of_nodes, of_entries = implied_entries(self.model)
        return dict.fromkeys(("gradient", "tilt", "pull", "gradient_slopes"), of_nodes) | {"curvature": of_entries}

    def _as_seen(self, arrays: dict[str, Floats]) -> dict[str, Floats]:
        """With zeros, which cost a bit each, at the nodes that no row can see: half of a `bym2` effect."""
        model = self.model
        if not self._travels(PIECES) or (nodes := self._is_seen).all():
            return arrays
        entries = nodes[model.layout.rows] & nodes[model.layout.cols]
        seen = {"x": nodes, "mean": nodes, "directions": nodes[:, None], "covariance": entries}
        return {name: np.where(seen[name], each, 0.0) if name in seen else each for name, each in arrays.items()}

    @cached_property
    def _is_seen(self) -> Bools:
        is_seen = np.ones(self.model.size, dtype=bool)
        for effect in self.model.effects:
            is_seen[effect.nodes] = False
            is_seen[effect.visible] = True
        return is_seen
