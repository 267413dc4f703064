"""A site's log-likelihood of the shared nodes, with its private ones integrated out, around given points."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from fedinla.arrays import Floats
from fedinla.families.base import Kernel
from fedinla.local.data import SiteData
from fedinla.local.likelihood import RowKernel, smoothed
from fedinla.local.private.anonymous import AnonymousMode
from fedinla.local.private.derivatives import add_by_laplace, add_by_quadrature
from fedinla.local.private.mode import PrivateMode, find_mode
from fedinla.local.private.quadrature import Quadrature, integrate

# Of the private nodes' Newton decrements. A mode that only centres a quadrature need not be exact.
_MODE_TOLERANCE, _PROPOSAL_TOLERANCE = 1e-9, 1e-3
# A smoothed likelihood takes up to seven times as long, and no difference is taken of its curvature or its value.
_LAST_SMOOTHED_STEP = 1e-4


class Expansion:
    """At θ (K, d) and x (n, K). With no `orders`, private nodes are integrated by Laplace's method, as R-INLA does:
    the derivatives are then those of the maximum over them, without the log-determinant's.

    Given `smoothing` (rows, K), the likelihood is its expectation over a predictor with that variance.
    The search for the private mode begins at `start`. It may stop early if the expansion is `only_integrated`.
    """

    def __init__(
        self,
        data: SiteData,
        theta: Floats,
        x: Floats,
        orders: tuple[int, ...] = (),
        smoothing: Floats | None = None,
        start: Sequence[Floats] = (),
        only_integrated: bool = False,
    ) -> None:
        self.data, self.theta, self.x, self.orders = data, theta, x, orders
        plain = data.likelihood.at(theta)
        self.kernel_at: RowKernel = (
            plain if smoothing is None else smoothed(plain, smoothing, data.likelihood.squared_scale(theta))
        )
        self.base = data.design.predictor(x)
        self.mode: PrivateMode | None = None
        if data.levels is not None:
            tolerance = _PROPOSAL_TOLERANCE if orders and only_integrated else _MODE_TOLERANCE
            loadings, last = data.levels.loadings(theta), 0.0 if smoothing is None else _LAST_SMOOTHED_STEP
            self.mode = find_mode(data.levels, loadings, self.kernel_at, self.base, list(start), tolerance, last)
        self.eta: Floats = self.mode.eta if self.mode else self.base
        self.kernel: Kernel = self.mode.kernel if self.mode else self.kernel_at(self.base)
        self.anonymous = AnonymousMode(data.anonymous, self.mode, theta) if data.anonymous and self.mode else None
        # The private nodes that the site takes out of the curvature, and the design of the nodes that are left.
        self.integrated = self.anonymous.inner if self.anonymous else self.mode
        self._sent = data.anonymous.design if data.anonymous else data.design

    @property
    def v(self) -> Sequence[Floats]:
        """The private mode, as a `start` for an expansion nearby."""
        return self.mode.v if self.mode and self.mode.found.all() else ()

    @cached_property
    def quadrature(self) -> Quadrature | None:
        return integrate(self.mode, self.kernel_at, self.base, self.orders) if self.mode and self.orders else None

    @property
    def value(self) -> Floats:
        """(K,). NaN where the private mode was not found."""
        constant = self.data.likelihood.constant(self.theta)
        if self.mode is None:
            return constant + self.kernel.value.sum(axis=0)
        value = (self.quadrature or self.mode).log_integral + (self.anonymous.value if self.anonymous else 0.0)
        return np.where(self.mode.found, constant + value, np.nan)

    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient (n, K), and minus the Hessian on the layout (e, K)."""
        if self.mode is None or self.quadrature is None:
            return self.profile_derivatives()
        design, kernel = self.data.design, self.quadrature.kernel
        weights = self.quadrature.row_mean(kernel.curvature)
        gradient = design.gather(self.quadrature.row_mean(kernel.gradient))
        curvature = design.curvature(weights)
        add_by_quadrature(self.mode, self.quadrature, weights, gradient, curvature)
        return gradient, curvature

    def profile_derivatives(self) -> tuple[Floats, Floats]:
        """Those of Laplace's method, whatever the `orders`."""
        gradient, curvature = self.data.design.gather(self.kernel.gradient), self._sent.curvature(self.kernel.curvature)
        if self.integrated:
            add_by_laplace(self.integrated, curvature)
        return gradient, self.anonymous.sent(curvature) if self.anonymous else curvature

    @cached_property
    def third(self) -> Floats:
        return self.data.likelihood.third(self.eta, self.theta)

    def shared_variance(self, covariance: Floats) -> Floats:
        """(rows, K): what the posterior covariance of x, on the layout (e, K), adds to each predictor's variance."""
        covariance = self.joint_covariance(covariance)
        variance = self._sent.variance(covariance)
        if self.integrated:
            variance += self.integrated.added_variance(covariance)
        if self.anonymous:  # that includes what their groups add given x
            variance -= self.private_variance
            variance += self.integrated.system.variance(self.integrated.loadings) if self.integrated else 0.0
        return np.maximum(variance, 0) if self.mode else variance

    def joint_covariance(self, covariance: Floats) -> Floats:
        """(e, K): the coordinator's, with any anonymous nodes as their groups' coefficients."""
        return self.anonymous.scaled(covariance.copy()) if self.anonymous else covariance

    def own_cubes(self, covariance: Floats) -> Floats:
        """(n, K): Σᵢ ℓ‴ᵢ Cov(ηᵢ, xⱼ)³ over the rows i that see the node j of an effect, from Σ on the layout (e, K)."""
        cubes, nodes = np.empty(self.x.shape), self._sent.nodes.ravel()
        for k, own in enumerate(self.own_covariances(covariance)):
            cubes[:, k] = np.bincount(nodes, (self.third[:, k, None] * own * own * own).ravel(), len(cubes))
        return cubes

    def own_covariances(self, covariance: Floats) -> Iterator[Floats]:
        """For each point, (rows, m): of each row's predictor with its nodes of effects, and then any anonymous ones."""
        design, covariance = self._sent, self.joint_covariance(covariance)
        added = self.integrated.added_covariances(covariance) if self.integrated else None
        for k, entries in enumerate(covariance.T):
            own = design.own_covariances(entries)
            yield own if added is None else own + added[:, :, k] * (design.weights != 0)

    @cached_property
    def private_variance(self) -> Floats:
        """(rows, K) or zero: each predictor's variance given x, by Laplace's method."""
        return self.mode.system.variance(self.mode.loadings) if self.mode else np.zeros((1, 1))

    def approximated_variance(self, covariance: Floats) -> Floats:
        """The part of each predictor's variance that a Gaussian stands in for, and that corrections are for."""
        return self.shared_variance(covariance) + (0.0 if self.orders else self.private_variance)

    def gather(self, values: Floats) -> Floats:
        """Ãᵀ values, (n, K), where Ã is how the predictor moves with x once the private nodes have followed."""
        return self.data.design.gather(self.less_private(values))

    def less_private(self, values: Floats) -> Floats:
        """(rows, K): what is left of a change in the rows' gradients once the private nodes have followed it."""
        if self.mode is None:
            return values
        levels, loadings = self.mode.levels, self.mode.loadings
        followed = levels.apply(loadings, self.mode.system.solve(levels.gather(loadings, values)))
        return values - self.kernel.curvature * followed

    def moves(self, directions: Floats) -> Floats:
        """Ã applied to `directions` (K, n, m): (rows, m, K)."""
        points, size, width = directions.shape
        moved = self.data.design.apply(directions.transpose(1, 2, 0).reshape(size, -1)).reshape(-1, width, points)
        if self.mode is not None:
            levels, loadings = self.mode.levels, [z[:, None] for z in self.mode.loadings]
            pulls = levels.gather(loadings, self.kernel.curvature[:, None] * moved)
            moved -= levels.apply(loadings, self.mode.system.solve(pulls))
        return moved
