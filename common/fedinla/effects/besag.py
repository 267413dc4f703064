"""The intrinsic autoregression on a graph of areas, scaled and summing to zero within each connected component.

With the adjacency matrix A and the numbers of neighbours in D, a component has the precision c (D − A) / sd². Here c is
the geometric mean of the diagonal of the pseudo-inverse of D − A.

Sørbye, S. H. and Rue, H. (2014). Scaling intrinsic Gaussian Markov random field priors in spatial modelling. Spatial
Statistics 8, 39-51.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from fedinla.arrays import Floats, Sparse
from fedinla.effects.base import Axis
from fedinla.effects.keys import EffectKeys
from fedinla.effects.named import Labels, NamedModel, index_axis
from fedinla.linalg import Factor, Pattern, Solver


class Besag(NamedModel):
    """An island is independent, with variance sd².

    Let G be the inverse of the Laplacian with 1 added at one node of each component, and let P centre each component.
    Then the pseudo-inverse is P G P and, by the matrix-tree theorem, the pseudo-determinant is ∏ sizes / |G|.
    """

    name = "besag"
    required = ("index", "graph")

    def __init__(self, axis: Axis, adjacency: Sparse) -> None:
        from scipy.sparse.csgraph import connected_components

        super().__init__(axis)
        self._adjacency, self._component = adjacency, connected_components(adjacency, directed=False)[1]
        _, firsts, self._sizes = np.unique(self._component, return_index=True, return_counts=True)
        self._members = sparse.csr_array((np.ones(self.size), (self._component, self.visible)))
        joined = self._sizes > 1
        self.constraints, self.pins = self._members[np.flatnonzero(joined)], firsts[joined]
        self.rank = self.size - len(self.pins)
        self._averages = sparse.diags_array(1 / self._sizes[joined]) @ self.constraints

    @cached_property
    def parts(self) -> Sequence[Sparse]:  # type: ignore[override]
        """On demand, as the scaling takes a factorisation, and a site needs only the nodes."""
        return (sparse.csr_array(sparse.diags_array(np.exp(self._log_scales)[self._component]) @ self._structure),)

    @cached_property
    def _structure(self) -> Sparse:
        return sparse.csr_array(sparse.diags_array(np.maximum(self._adjacency.sum(axis=1), 1)) - self._adjacency)

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern.from_entries(self.size, *self._adjacency.nonzero())

    @cached_property
    def _factor(self) -> Factor:
        values = self._structure[self._pattern.rows, self._pattern.cols]
        values[self._pattern.diagonal[self.pins]] += 1
        return Solver(self._pattern).factor(values)

    @cached_property
    def _log_scales(self) -> Floats:
        """Of each component."""
        row_means = self._factor.solve(self._averages.sum(axis=0))
        variances = self._factor.selected_inverse()[self._pattern.diagonal] - row_means - self._centre(row_means)
        return self._members @ np.log(variances) / self._sizes

    @classmethod
    def from_spec(cls, spec: EffectKeys, labels: Labels) -> Self:
        assert spec.graph is not None
        return cls(index_axis(spec, labels), spec.graph.adjacency())

    def coefficients(self, theta: Floats) -> Floats:
        return np.exp(-2 * theta)

    def log_det(self, theta: Floats) -> float:
        at_one = self._factor.log_det + np.log(self._sizes).sum() + (self._sizes - 1) @ self._log_scales
        return float(at_one - 2 * self.rank * theta[0])

    def solve(self, theta: Floats, rhs: Floats) -> Floats:
        unscaled = self._centre(self._factor.solve(self._centre(rhs)))
        return (np.exp(2 * theta[0] - self._log_scales)[self._component] * unscaled.T).T

    def _centre(self, values: Floats) -> Floats:
        return values - self.constraints.T @ (self._averages @ values)
