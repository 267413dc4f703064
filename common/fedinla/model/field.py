"""The Gaussian prior of the shared nodes, and the factor of their posterior precision."""

from functools import cached_property

import numpy as np
from scipy import sparse

from fedinla.arrays import Floats, Ints, Sparse
from fedinla.linalg import Factor, Pattern, Solver
from fedinla.model.model import Model

_STEP = 1e-5
_EVERY_ENTRY = slice(None)


class Field:
    """x ~ N(mean(θ), Q(θ)⁻¹) under the effects' constraints, where Q(θ) = Σₖ cₖ(θ) Mₖ on one fixed `pattern`.

    The pattern joins the prior's entries and the layout's, so it is ordered and analysed once. Layout entries that
    are not `occupied` by any row are left out of it; a covariance read through `on_layout` means nothing at those.
    It also has any `further` entries at which the covariance is wanted.
    """

    def __init__(self, model: Model, occupied: Ints | slice = _EVERY_ENTRY, further: Pattern | None = None) -> None:
        self.model = model
        parts = [(0, sparse.coo_array(np.tril(model.fixed_prior.precision)))]
        parts += [(e.nodes.start, sparse.tril(part, format="coo")) for e in model.effects for part in e.latent.parts]
        rows = np.concatenate([start + part.row for start, part in parts])
        cols = np.concatenate([start + part.col for start, part in parts])
        layout = model.layout
        seen = layout.rows[occupied], layout.cols[occupied]
        entries = [(rows, cols), seen, *([(further.rows, further.cols)] if further else [])]
        self.pattern = Pattern.from_entries(model.size, *map(np.concatenate, zip(*entries, strict=True)))
        self.occupied, self._on_occupied = occupied, self.pattern.locate(*seen)
        self.on_layout = np.zeros(layout.nnz, dtype=int)
        self.on_layout[occupied] = self._on_occupied
        values, ends = np.concatenate([part.data for _, part in parts]), np.cumsum([0] + [p.nnz for _, p in parts])
        self._parts = sparse.csc_array((values, self.pattern.locate(rows, cols), ends), (self.pattern.nnz, len(parts)))

    @cached_property
    def solver(self) -> Solver:
        model = self.model
        blocks = [sparse.csr_array((0, model.fixed.size)), *(effect.latent.constraints for effect in model.effects)]
        blocks += [effect.latent.constraints for effect in model.anonymous]
        pins = [np.zeros(0, int), *(effect.nodes.start + effect.latent.pins for effect in model.effects)]
        return Solver(self.pattern, sparse.block_diag(blocks, format="csr"), np.concatenate(pins))

    def precision(self, theta: Floats) -> Floats:
        """Q(θ) on `pattern`."""
        return self._parts @ self._coefficients(theta)

    def posterior_precision(self, prior: Floats, curvature: Floats) -> Floats:
        """Q + H on `pattern`, from Q on it and the sites' summed curvature H on the layout."""
        total = prior.copy()
        total[self._on_occupied] += curvature[self.occupied]
        return total

    def factor(self, theta: Floats, curvature: Floats) -> Factor:
        return self.solver.factor(self.posterior_precision(self.precision(theta), curvature))

    def log_normaliser(self, theta: Floats) -> float:
        """½ log|Q|, and the powers of 2π that the posterior's own normaliser does not cancel."""
        total = self.model.fixed_prior.log_det
        for effect in self.model.effects:
            latent = effect.latent
            flat = latent.size - latent.constraints.shape[0] - latent.rank
            total += latent.log_det(theta[effect.indices]) + flat * np.log(2 * np.pi)
        return total / 2

    def mixed_derivatives(self, theta: Floats, x: Floats) -> Floats:
        """(size, d): ∂Q/∂θⱼ (x − mean)."""
        applied = np.zeros((self.model.size, self._parts.shape[1]))
        for k, (nodes, part) in enumerate(self._effect_parts, start=1):
            applied[nodes, k] = part @ x[nodes]
        return applied @ self._slopes(theta)

    def traces(self, theta: Floats, covariance: Floats) -> Floats:
        """(d,): tr(Σ ∂Q/∂θⱼ), from Σ on `pattern`."""
        doubled = 2 * covariance
        doubled[self.pattern.diagonal] /= 2
        return (self._parts.T @ doubled) @ self._slopes(theta)

    @cached_property
    def _effect_parts(self) -> list[tuple[slice, Sparse]]:
        return [(effect.nodes, part) for effect in self.model.effects for part in effect.latent.parts]

    def _coefficients(self, theta: Floats) -> Floats:
        return np.concatenate([[1.0], *(e.latent.coefficients(theta[e.indices]) for e in self.model.effects)])

    def _slopes(self, theta: Floats) -> Floats:
        """(parts, d): ∂cₖ/∂θⱼ."""
        steps = _STEP * np.eye(len(theta))
        return np.array([self._coefficients(theta + h) - self._coefficients(theta - h) for h in steps]).T / (2 * _STEP)
