"""The design matrix A of the shared nodes, and the products with it that answers are made of.

Here and throughout `local/`, rows or nodes are the first axis of an array and hyperparameter points the last.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fedinla.arrays import Floats, Ints, Sparse
from fedinla.errors import RefusalError
from fedinla.local.columns import column_values, effect_nodes, offsets
from fedinla.local.rows import Rows
from fedinla.model import Model
from fedinla.model.layout import MISFIT


class Design:
    """A = [fixed | effects]: `fixed` is dense (rows, p), and each row has `weights` on a few `nodes`, (rows, m)."""

    def __init__(self, model: Model, parts: Sequence[Rows]) -> None:
        self.model = model
        self.offset = np.concatenate([offsets(rows, model.study) for rows in parts])
        raw = np.concatenate([column_values(rows, model.fixed.columns, model.plan) for rows in parts])
        self.fixed = np.ascontiguousarray(model.fixed.standardised(raw))
        seen = [_seen_nodes(model, rows) for rows in parts]
        width = max(nodes.shape[1] for nodes, _ in seen)
        self.nodes: Ints = np.concatenate([_widened(nodes, width) for nodes, _ in seen])
        self.weights: Floats = np.concatenate([_widened(weights, width) for _, weights in seen])

    def with_nodes(self, nodes: Ints, weights: Floats) -> "Design":
        """The same rows with weights on further nodes, both (rows, m)."""
        other = Design.__new__(Design)  # a copy would keep what is cached
        other.model, other.offset, other.fixed = self.model, self.offset, self.fixed
        other.nodes, other.weights = np.hstack([self.nodes, nodes]), np.hstack([self.weights, weights])
        return other

    @cached_property
    def effects(self) -> Sparse:
        starts = np.arange(len(self) + 1) * self.nodes.shape[1]
        return sparse.csr_array((self.weights.ravel(), self.nodes.ravel(), starts), (len(self), self.model.size))

    def __len__(self) -> int:
        return len(self.offset)

    def apply(self, x: Floats) -> Floats:
        """A x, (rows, K) from (n, K)."""
        of_fixed = self.fixed @ x[: self.fixed.shape[1]]
        return of_fixed + self.effects @ x if self.effects.nnz else of_fixed

    def predictor(self, x: Floats) -> Floats:
        return self.apply(x) + self.offset[:, None]

    def gather(self, values: Floats) -> Floats:
        """Aᵀ values, (n, K) from (rows, K)."""
        total = self._transposed @ values if self.effects.nnz else np.zeros((self.model.size, values.shape[1]))
        total[: self.fixed.shape[1]] = self.fixed.T @ values
        return total

    def curvature(self, weights: Floats) -> Floats:
        """Aᵀ diag(weights) A on the layout, (e, K) from (rows, K)."""
        points = weights.shape[1]
        total = self._pairs @ weights if self.effects.nnz else np.zeros((self.model.layout.nnz, points))
        weighted = (weights[:, :, None] * self.fixed[:, None, :]).reshape(len(self), -1)
        rows, cols = self._fixed_entries
        total[: len(rows)] = self.gather(weighted).reshape(self.model.size, points, -1)[rows, :, cols]
        return total

    def variance(self, covariance: Floats) -> Floats:
        """The diagonal of A Σ Aᵀ, (rows, K), from Σ on the layout (e, K)."""
        doubled = 2 * covariance
        doubled[self.model.layout.diagonal] /= 2
        applied = self.apply(self._fixed_columns(doubled).reshape(self.model.size, -1))
        total = np.einsum("rkp,rp->rk", applied.reshape(len(self), covariance.shape[1], -1), self.fixed)
        return np.maximum(total + self._pairs.T @ doubled if self.effects.nnz else total, 0)

    def own_covariances(self, covariance: Floats) -> Floats:
        """(rows, m): of each row's predictor with each of its `nodes`, from Σ on the layout (e,)."""
        with_fixed = self._fixed_columns(covariance[:, None])[:, 0]
        total = np.einsum("rmp,rp->rm", with_fixed[self.nodes], self.fixed)
        for a, b, rows, indices in self._pair_indices:
            total[rows, a] += covariance[indices] * self.weights[rows, b]
            if a != b:
                total[rows, b] += covariance[indices] * self.weights[rows, a]
        return total * (self.weights != 0)

    def _fixed_columns(self, entries: Floats) -> Floats:
        """(n, K, p): the lower triangle's first p columns."""
        rows, cols = self._fixed_entries
        columns = np.zeros((self.model.size, entries.shape[1], self.fixed.shape[1]))
        columns[rows, :, cols] = entries[: len(rows)]
        return columns

    @cached_property
    def _transposed(self) -> Sparse:
        return self.effects.T

    @cached_property
    def _fixed_entries(self) -> tuple[Ints, Ints]:
        layout = self.model.layout
        count = np.searchsorted(layout.cols, self.fixed.shape[1])
        return layout.rows[:count], layout.cols[:count]

    @cached_property
    def _pair_indices(self) -> list[tuple[int, int, Ints, Ints]]:
        """For each pair of a row's nodes: the rows that weigh both, and that entry's place in the layout."""
        found: list[tuple[int, int, Ints, Ints]] = []
        for a, b in zip(*np.tril_indices(self.nodes.shape[1]), strict=True):
            rows = np.flatnonzero(self.weights[:, a] * self.weights[:, b])
            found.append((int(a), int(b), rows, self.model.layout.find(self.nodes[rows, a], self.nodes[rows, b])))
            if (found[-1][-1] < 0).any():
                raise RefusalError(MISFIT)
        return found

    @cached_property
    def _pairs(self) -> Sparse:
        """(e, rows): what one unit of each row's curvature adds to the entries between effects."""
        pieces = [(self.weights[r, a] * self.weights[r, b], indices, r) for a, b, r, indices in self._pair_indices]
        products, indices, rows = map(np.concatenate, zip(*pieces, strict=True))
        return sparse.csc_array((products, (indices, rows)), shape=(self.model.layout.nnz, len(self)))


def _seen_nodes(model: Model, rows: Rows) -> tuple[Ints, Floats]:
    seen = [effect_nodes(rows, effect, model.plan) for effect in model.effects if rows.site in effect.sites]
    nodes = np.hstack([np.zeros((len(rows), 0), dtype=np.int64), *(nodes for nodes, _ in seen)])
    return nodes, np.hstack([np.zeros((len(rows), 0)), *(weights for _, weights in seen)])


def _widened(values: NDArray[Any], width: int) -> NDArray[Any]:
    return np.pad(values, ((0, 0), (0, width - values.shape[1])))
