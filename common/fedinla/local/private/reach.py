"""The shared nodes that a private group's rows see, as the columns of one array for all groups.

The first p columns are nodes that any group may see. Each further column stands for another node in each group: the
one that the group lies in, of an effect that `contains` it. So a large map takes one column, and links no two areas.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from fedinla.arrays import Floats, Ints, Sparse
from fedinla.local.design import Design
from fedinla.local.private.grouping import Grouping


class Reach:
    """seen:    the p nodes.
    columns: (rows, m), the column of each of the design's `nodes`."""

    def __init__(self, design: Design) -> None:
        self._design, self._layout, model = design, design.model.layout, design.model
        is_own = ~model.is_linked[design.nodes]
        own = is_own.any(axis=0)
        self.seen: Ints = np.union1d(np.arange(model.fixed.size), design.nodes[(design.weights != 0) & ~is_own])
        self.width = len(self.seen) + int(own.sum())
        self._own = np.where(is_own, design.nodes, 0)[:, own]
        of_seen = np.searchsorted(self.seen, design.nodes).clip(max=self.width - 1)
        self.columns: Ints = np.where(is_own, len(self.seen) + np.cumsum(own) - 1, of_seen)
        self._collectors: dict[Grouping, Sparse] = {}
        self._pickers: dict[Grouping, list[Sparse]] = {}

    def nodes(self, groups: Grouping) -> Ints:
        """(groups, width)."""
        return np.hstack([np.tile(self.seen, (groups.count, 1)), self._own[groups.representatives]])

    def collect(self, groups: Grouping, values: Floats) -> Floats:
        """Σ aᵢ · valuesᵢ over each group's rows i: (groups, width, ...) from (rows, ...)."""
        collected = self._collector(groups) @ values.reshape(len(values), -1)
        return collected.reshape(groups.count, self.width, *values.shape[1:])

    def distribute(self, groups: Grouping, values: Floats) -> Floats:
        """The transpose of `collect`: aᵢ · values[group of i], (rows, K) from (groups, width, K)."""
        return self._collector(groups).T @ values.reshape(-1, values.shape[-1])

    def add_to_nodes(self, total: Floats, groups: Grouping, values: Floats) -> None:
        """To (n, K), from (groups, width, K)."""
        total[self.seen] += values[:, : len(self.seen)].sum(axis=0)
        np.add.at(total, self._own[groups.representatives], values[:, len(self.seen) :])

    def times(self, covariance: Floats, vectors: list[tuple[Grouping, Floats]]) -> list[Floats]:
        """Each group's vector (groups, width, K) times Σ on its own columns, from Σ on the layout (e, K)."""
        p, (rows, cols, entries), found = len(self.seen), self._seen_entries, []
        dense = np.zeros((covariance.shape[1], p, p))
        dense[:, rows, cols] = dense[:, cols, rows] = covariance[entries].T
        for groups, values in vectors:
            product = np.empty(values.shape)
            product[:, :p] = (np.ascontiguousarray(values[:, :p].transpose(2, 0, 1)) @ dense).transpose(1, 2, 0)
            for column, picker in enumerate(self._own_entries(groups), p):
                beside = (picker @ covariance).reshape(groups.count, column + 1, -1)
                product[:, :column] += beside[:, :column] * values[:, column, None]
                product[:, column] = np.einsum("gck,gck->gk", beside, values[:, : column + 1])
            found.append(product)
        return found

    def add_products(self, total: Floats, terms: Iterable[tuple[Grouping, Floats, Floats]]) -> None:
        """To (e, K) on the layout: the symmetric part of Σ leftᵀ right, from arrays (groups, width, ..., K)."""
        p, points, (rows, cols, entries) = len(self.seen), total.shape[1], self._seen_entries
        dense = np.zeros((points, p, p))
        for groups, *factors in terms:
            left, right = (each.reshape(groups.count, self.width, -1, points) for each in factors)
            dense += _flat(left[:, :p]) @ _flat(right[:, :p]).transpose(0, 2, 1)
            for column, picker in enumerate(self._own_entries(groups), p):
                beside = np.einsum("gnk,gcnk->gck", left[:, column], right[:, : column + 1])
                beside += np.einsum("gnk,gcnk->gck", right[:, column], left[:, : column + 1])
                total += picker.T @ beside.reshape(-1, points) / 2
        total[entries] += (dense[:, rows, cols] + dense[:, cols, rows]).T / 2

    @cached_property
    def _seen_entries(self) -> tuple[Ints, Ints, Ints]:
        """The lower triangle of a (p, p) matrix on `seen`: rows, columns and places in the layout."""
        rows, cols = np.tril_indices(len(self.seen))
        return rows, cols, self._layout.locate(self.seen[rows], self.seen[cols])

    def _own_entries(self, groups: Grouping) -> list[Sparse]:
        """For each column after the first p: what picks from the layout its entries with the columns up to itself.

        A pair of nodes that the layout lacks is one that no row has, and so the group has no weight on it.
        """
        if groups not in self._pickers:
            self._pickers[groups] = []
            for column in range(len(self.seen), self.width):
                nodes = self.nodes(groups)
                entries = self._layout.find(nodes[:, column, None], nodes[:, : column + 1]).ravel()
                places, shape = np.flatnonzero(entries >= 0), (len(entries), self._layout.nnz)
                self._pickers[groups].append(sparse.csr_array((np.ones(len(places)), (places, entries[places])), shape))
        return self._pickers[groups]

    def _collector(self, groups: Grouping) -> Sparse:
        if groups not in self._collectors:
            fixed, width = self._design.fixed, self.width
            kind = np.int32 if max(groups.count * width, fixed.size + self.columns.size) < 2**31 else np.int64
            indices = np.hstack(
                [np.broadcast_to(np.arange(fixed.shape[1], dtype=kind), fixed.shape), self.columns.astype(kind)]
            )
            indices += width * groups.of_member[:, None].astype(kind)
            weights = np.hstack([fixed, self._design.weights]) if self.columns.size else fixed
            starts = indices.shape[1] * np.arange(len(indices) + 1, dtype=kind)
            shape = (groups.count * width, len(indices))
            self._collectors[groups] = sparse.csc_array((weights.ravel(), indices.ravel(), starts), shape)
        return self._collectors[groups]


def _flat(values: Floats) -> Floats:
    """(K, p, groups · n) from (groups, p, n, K)."""
    groups, p, count, points = values.shape
    return np.ascontiguousarray(values.transpose(3, 1, 0, 2)).reshape(points, p, groups * count)
