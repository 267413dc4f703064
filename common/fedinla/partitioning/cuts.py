"""Divides a graph's nodes into blocks of about equal weight, with few links between them."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh

from fedinla.arrays import Floats, Ints, Sparse

_DENSE_UP_TO = 200


def by_bandwidth(graph: Sparse, weights: Floats, count: int) -> Ints:
    """(nodes,): runs of the reverse Cuthill-McKee order, in which linked nodes lie close together."""
    order = csgraph.reverse_cuthill_mckee(sparse.csr_matrix(graph), symmetric_mode=True)
    owner = np.empty(len(weights), dtype=np.int64)
    for block in range(count - 1):
        end = _balanced_end(weights[order], 1, count - block)
        owner[order[:end]], order = block, order[end:]
    owner[order] = count - 1
    return _numbered_in_order(owner)


def by_balanced_cut(graph: Sparse, weights: Floats, count: int) -> Ints:
    """(nodes,): recursive bisection along the Fiedler vector, which relaxes the smallest balanced cut."""
    owner = np.zeros(len(weights), dtype=np.int64)
    if count > 1:
        order, lower = _spectral_order(graph), count // 2
        first, second = map(np.sort, np.split(order, [_balanced_end(weights[order], lower, count)]))
        owner[first] = by_balanced_cut(graph[first][:, first], weights[first], lower)
        owner[second] = lower + by_balanced_cut(graph[second][:, second], weights[second], count - lower)
    return _numbered_in_order(owner)


ALGORITHMS: dict[str, Callable[[Sparse, Floats, int], Ints]] = {"bandwidth": by_bandwidth, "cut": by_balanced_cut}


def _balanced_end(weights: Floats, blocks: int, count: int) -> int:
    """How many nodes make `blocks` of `count` blocks, leaving at least one node for every block."""
    end = 1 + np.argmin(np.abs(np.cumsum(weights) - weights.sum() * blocks / count))
    return int(np.clip(end, blocks, len(weights) - (count - blocks)))


def _spectral_order(graph: Sparse) -> Ints:
    """One connected component after another, each along its own Fiedler vector."""
    component = csgraph.connected_components(graph, directed=False)[1]
    place = np.zeros(len(component))
    for large in np.flatnonzero(np.bincount(component) > 2):
        nodes = np.flatnonzero(component == large)
        laplacian = csgraph.laplacian(graph[nodes][:, nodes])
        if len(nodes) <= _DENSE_UP_TO:
            vector = np.linalg.eigh(laplacian.toarray())[1][:, 1]
        else:
            start = np.random.default_rng(0).standard_normal(len(nodes))
            values, vectors = eigsh(laplacian.tocsc(), k=2, sigma=-1 / len(nodes) ** 2, v0=start)
            vector = vectors[:, np.argmax(values)]
        place[nodes] = vector if vector[0] <= 0 else -vector
    return np.lexsort((place, component))


def _numbered_in_order(owner: Ints) -> Ints:
    firsts = np.unique(owner, return_index=True)[1]
    return np.argsort(np.argsort(firsts))[owner]
