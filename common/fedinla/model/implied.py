"""The entries of a gradient or a curvature that are sums of others, whatever the rows.

A row's weights on the nodes of an effect without slopes add up to one. So the intercept's column of the design A is
the sum of that effect's columns, and a trend's column for one year is the sum of that year's columns of a field over
the years. With A = A T for the matrix T of those sums, a gradient Aᵀg equals Tᵀ(Aᵀg), and a curvature H equals TᵀHT.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import sparse

from fedinla.arrays import Ints, Sparse
from fedinla.effects.base import Axis, MeshAxis
from fedinla.model.model import Model
from fedinla.model.terms import SharedEffect

# For each node, the node whose column it is a term of, or −1; and the weight of every term.
_Sums = tuple[Ints, float]


def implied_entries(model: Model) -> tuple[Sparse, Sparse]:
    """(n, n) and (e, e). The row of an implied node or entry has its terms, none of them implied. Others are empty."""
    layout, every = model.layout, np.arange(model.size)
    sums = _sums(model)
    is_implied = np.isin(every, [node for targets, _ in sums for node in np.unique(targets)])
    free = np.flatnonzero(~is_implied[layout.rows] & ~is_implied[layout.cols])
    mirrored = free[layout.rows[free] != layout.cols[free]]
    entries = np.append(free, mirrored)
    rows, cols = (
        np.append(layout.rows[free], layout.cols[mirrored]),
        np.append(layout.cols[free], layout.rows[mirrored]),
    )
    of_entries, positions = [], layout.lower(np.arange(1, layout.nnz + 1))
    for (first, a), (second, b) in list(product([(every, 1.0), *sums], repeat=2))[1:]:
        kept = (first[rows] >= second[cols]) & (second[cols] >= 0)
        # An entry that the layout lacks has no rows, so its terms are all zero.
        targets = positions[first[rows[kept]], second[cols[kept]]] - 1 if kept.any() else np.zeros(0, int)
        of_entries.append((targets[targets >= 0], entries[kept][targets >= 0], a * b))
    of_nodes = [(targets[targets >= 0], every[targets >= 0], weight) for targets, weight in sums]
    return _matrix(of_nodes, model.size), _matrix(of_entries, layout.nnz)


def _sums(model: Model) -> list[_Sums]:
    """All of them over the largest effect without slopes."""
    plain = [each for each in model.effects if len(each.columns) == 1 and not each.columns[0].parts]
    if not plain:
        return []
    largest = max(plain, key=lambda effect: len(effect.visible))

    def spread(targets: Ints | int) -> Ints:
        of_nodes = np.full(model.size, -1)
        of_nodes[largest.visible] = targets
        return of_nodes

    sums = []
    if model.fixed.has_intercept and largest.sites == set(model.plan.sites):
        sums.append((spread(0), float(model.fixed.constant[0])))
    for effect in plain:
        if effect is not largest and effect.sites == largest.sites and (places := _places(effect, largest)) is not None:
            sums.append((spread(effect.visible[places]), 1.0))
    return sums


def _places(effect: SharedEffect, largest: SharedEffect) -> Ints | None:
    """For each visible node of `largest`, the one of `effect` that its rows see. None unless there is just one."""
    known = [_identity(axis) for axis in largest.latent.axes]
    lengths = [len(axis.labels) for axis in largest.latent.axes]
    places, stride = np.zeros(len(largest.visible), dtype=np.int64), 1
    for axis in effect.latent.axes:
        if isinstance(axis, MeshAxis) or _identity(axis) not in known:
            return None
        index = known.index(_identity(axis))
        places += stride * (np.arange(len(places)) // math.prod(lengths[:index]) % lengths[index])
        stride *= lengths[index]
    return places


def _identity(axis: Axis) -> tuple[object, ...]:
    return axis.columns, axis.labels, getattr(axis, "binned", False) and axis


def _matrix(terms: Sequence[tuple[Ints, Ints, float]], size: int) -> Sparse:
    parts = (sparse.csr_array((np.full(len(rows), weight), (rows, cols)), (size, size)) for rows, cols, weight in terms)
    return sum(parts, sparse.csr_array((size, size)))
