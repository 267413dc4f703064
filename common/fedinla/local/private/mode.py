"""The mode of the private nodes given the shared ones, and the Gaussian there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedinla.arrays import Bools, Floats
from fedinla.families.base import Kernel
from fedinla.local.likelihood import RowKernel
from fedinla.local.private.crossed import CrossedSystem
from fedinla.local.private.levels import Levels, PerLevel
from fedinla.local.private.nested import NestedSystem

_MAX_STEPS = 80
_MAX_HALVINGS = 40


@dataclass(frozen=True)
class PrivateMode:
    """`v` maximises Σ kernel(η) − ½|v|² for η = base + Z v, at each point where `found`."""

    levels: Levels
    loadings: PerLevel
    v: PerLevel
    eta: Floats
    kernel: Kernel
    system: NestedSystem | CrossedSystem
    found: Bools

    @property
    def log_integral(self) -> Floats:
        """(K,): Laplace's value of log ∫ exp(Σ kernel) N(v; 0, I) dv."""
        penalty = np.sum([(nodes**2).sum(axis=0) for nodes in self.v], axis=0)
        return self.kernel.value.sum(axis=0) - 0.5 * (penalty + self.system.log_det)

    def couplings(self, weights: Floats) -> PerLevel:
        """ZᵀWA on the p columns of the levels' `reach`, each (groups, p, K)."""
        levels = self.levels
        return [levels.reach.collect(rows, weights * z) for rows, z in zip(levels.rows, self.loadings, strict=True)]

    @cached_property
    def own_couplings(self) -> PerLevel:
        return self.couplings(self.kernel.curvature)

    @cached_property
    def jacobian(self) -> PerLevel:
        """J = ∂v/∂x, each (groups, p, K)."""
        return [-solved for solved in self.system.solve(self.own_couplings)]

    def carried(self, covariance: Floats) -> PerLevel:
        """J Σ, each (groups, p, K), from Σ on the layout (e, K)."""
        return self.levels.reach.times(covariance, list(zip(self.levels.rows, self.jacobian, strict=True)))

    def added_covariances(self, covariance: Floats) -> Floats:
        """(rows, m, K): of Z J x with each of a row's shared nodes."""
        columns, total = self.levels.reach.columns, np.zeros(1)
        for rows, z, carried in zip(self.levels.rows, self.loadings, self.carried(covariance), strict=True):
            total = total + z[:, None] * carried[rows.of_member[:, None], columns]
        return total

    def added_variance(self, covariance: Floats) -> Floats:
        """(rows, K): the diagonal of ÃΣÃᵀ − AΣAᵀ for Σ (e, K), where Ã = A + ZJ. No array is (rows, p) if nested."""
        levels, total = self.levels, np.zeros(self.eta.shape)
        for level, (carried, z) in enumerate(zip(self.carried(covariance), self.loadings, strict=True)):
            rows = levels.rows[level]
            terms = 2 * levels.reach.distribute(rows, carried) + z * rows.spread(_dots(carried, self.jacobian[level]))
            for outer, jacobian in enumerate(self.jacobian[:level]):
                if levels.nested:
                    shared = rows.spread(_dots(carried, levels.within[level][outer].spread(jacobian)))
                else:
                    shared = _dots(rows.spread(carried), levels.rows[outer].spread(jacobian))
                terms += 2 * self.loadings[outer] * shared
            total += z * terms
        return total


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("gpk,gpk->gk", left, right)


def find_mode(
    levels: Levels,
    loadings: PerLevel,
    kernel_at: RowKernel,
    base: Floats,
    start: PerLevel,
    tolerance: float,
    extrapolate_below: float = 0.0,
) -> PrivateMode:
    """Newton's method from `start`, or zero if that is empty, until one step after no node's decrement exceeds
    `tolerance`.

    A step whose whole decrement is below `extrapolate_below` ends the search, and the kernel follows it by its own
    derivatives. The mode and the gradient are then right to second order, but the curvature is that before the step.
    """
    factor = NestedSystem if levels.nested else CrossedSystem
    v = [np.zeros((rows.count, base.shape[1])) + (start[k] if start else 0.0) for k, rows in enumerate(levels.rows)]
    eta = base + levels.apply(loadings, v) if start else base
    kernel = kernel_at(eta)
    decrement = np.full(base.shape[1], np.inf)
    for _ in range(_MAX_STEPS):
        system = factor(levels, loadings, kernel.curvature)
        if not (decrement >= tolerance).any():
            break
        if kernel.curvature.min() < 0 and not np.isfinite(system.log_det).all():
            weights = np.where(np.isfinite(system.log_det), kernel.curvature, np.abs(kernel.curvature))
            system = factor(levels, loadings, weights)
        gradient = [score - nodes for score, nodes in zip(levels.gather(loadings, kernel.gradient), v, strict=True)]
        step = system.solve(gradient)
        decrement = np.max([np.abs(g * s).max(axis=0) for g, s in zip(gradient, step, strict=True)], axis=0)
        if levels.model.quadratic:
            v = [nodes + change for nodes, change in zip(v, step, strict=True)]
            eta = base + levels.apply(loadings, v)
            return PrivateMode(levels, loadings, v, eta, kernel_at(eta), system, np.isfinite(decrement))
        whole = np.sum([(g * s).sum(axis=0) for g, s in zip(gradient, step, strict=True)], axis=0)
        if (whole < extrapolate_below).all() and kernel.curvature.min() >= 0:
            v, moved = list(map(np.add, v, step)), levels.apply(loadings, step)
            slope = kernel.gradient - kernel.curvature * moved
            kernel = Kernel(kernel.value + moved * (kernel.gradient + slope) / 2, slope, kernel.curvature)
            return PrivateMode(levels, loadings, v, eta + moved, kernel, system, np.isfinite(whole))
        v, eta, kernel = _line_search(levels, loadings, kernel_at, base, v, kernel, step)
    return PrivateMode(levels, loadings, v, eta, kernel, system, decrement < tolerance)


def _line_search(
    levels: Levels, loadings: PerLevel, kernel_at: RowKernel, base: Floats, v: PerLevel, kernel: Kernel, step: PerLevel
) -> tuple[PerLevel, Floats, Kernel]:
    """Take the step, halved in each independent block of nodes that it would take downhill."""
    before = _block_values(levels, v, kernel)
    floor = before - 1e-9 * (1 + np.abs(before))
    length = np.ones(before.shape)
    for _ in range(_MAX_HALVINGS):
        lengths = [within[0].spread(length) if within and levels.nested else length for within in levels.within]
        moved = [nodes + share * change for nodes, share, change in zip(v, lengths, step, strict=True)]
        eta = base + levels.apply(loadings, moved)
        kernel = kernel_at(eta)
        downhill = ~(_block_values(levels, moved, kernel) >= floor) & np.isfinite(floor)
        if not downhill.any():
            break
        length = np.where(downhill, length / 2, length)
    return moved, eta, kernel


def _block_values(levels: Levels, v: PerLevel, kernel: Kernel) -> Floats:
    """(blocks, K): the objective in each outermost group, or as a whole if the levels are crossed."""
    if not levels.nested:
        return (kernel.value.sum(axis=0) - 0.5 * np.sum([(nodes**2).sum(axis=0) for nodes in v], axis=0))[None]
    total = levels.rows[0].total(kernel.value) - 0.5 * v[0] ** 2
    for within, nodes in zip(levels.within[1:], v[1:], strict=True):
        total -= 0.5 * within[0].total(nodes**2)
    return total
