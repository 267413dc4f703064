"""A Matérn field of smoothness 1, as the finite-element solution of (κ² − Δ) τx = white noise on a mesh.

Lindgren, F., Rue, H. and Lindström, J. (2011). An explicit link between Gaussian fields and Gaussian Markov random
fields: the stochastic partial differential equation approach. Journal of the Royal Statistical Society B 73, 423-498.
"""

from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from scipy import sparse

from fedinla.arrays import Floats
from fedinla.effects.base import MeshAxis
from fedinla.effects.keys import EffectKeys
from fedinla.effects.named import SD, Labels, NamedModel
from fedinla.hypers import Hyper
from fedinla.linalg import Factor, Pattern, Solver


class Matern(NamedModel):
    """Q = τ² K C⁻¹ K with K = κ²C + G, lumped mass C and stiffness G. range = √8 / κ and sd² = 1 / (4π κ² τ²)."""

    name = "matern"
    required = ("coordinates", "mesh")
    optional = ("degrees",)

    def __init__(self, axis: MeshAxis) -> None:
        super().__init__(axis)
        self._mesh = mesh = axis.mesh
        self.hypers = (Hyper("range", "range", mesh.extent / 5, f"pc({mesh.extent / 20:.6g}, 0.05)"), SD)
        squared = mesh.stiffness @ sparse.diags_array(1 / mesh.mass) @ mesh.stiffness
        self.parts = (sparse.diags_array(mesh.mass, format="csr"), mesh.stiffness, (squared + squared.T) / 2)
        self._log_mass = np.log(mesh.mass).sum()
        # The points of a stencil or design share few ranges.
        self._factor = lru_cache(maxsize=8)(self._factorise)

    @classmethod
    def from_spec(cls, spec: EffectKeys, labels: Labels) -> Self:
        assert spec.mesh is not None and spec.coordinates is not None
        names = tuple(str(number + 1) for number in range(len(spec.mesh.vertices)))
        return cls(MeshAxis(spec.coordinates, names, spec.mesh.build(), spec.mesh.centre))

    def coefficients(self, theta: Floats) -> Floats:
        kappa2 = _kappa_squared(theta)
        return np.exp(_log_tau_squared(theta)) * np.array([kappa2**2, 2 * kappa2, 1])

    def log_det(self, theta: Floats) -> float:
        operator = self._factor(_kappa_squared(theta))
        return float(self.size * _log_tau_squared(theta) + 2 * operator.log_det - self._log_mass)

    def solve(self, theta: Floats, rhs: Floats) -> Floats:
        operator = self._factor(_kappa_squared(theta))
        return operator.solve(self.parts[0] @ operator.solve(rhs)) * np.exp(-_log_tau_squared(theta))

    @cached_property
    def _operator(self) -> tuple[Solver, Floats]:
        """A solver for K, and G on its pattern. Sites need neither."""
        pattern = Pattern.from_entries(self.size, *self._mesh.edges.T)
        return Solver(pattern), self._mesh.stiffness[pattern.rows, pattern.cols]

    def _factorise(self, kappa2: float) -> Factor:
        solver, stiffness = self._operator
        values = stiffness.copy()
        values[solver.pattern.diagonal] += kappa2 * self._mesh.mass
        return solver.factor(values)


def _kappa_squared(theta: Floats) -> float:
    return 8 * np.exp(-2 * theta[0])


def _log_tau_squared(theta: Floats) -> float:
    return 2 * (theta[0] - theta[1]) - np.log(32 * np.pi)
