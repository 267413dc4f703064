"""Orders of elimination that keep the factor sparse. Candidates are compared by counted operations, never by time."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import spilu

from fedinla.arrays import Bools, Floats, Ints, Sparse
from fedinla.linalg.elimination import Elimination, eliminate
from fedinla.linalg.pattern import Pattern

Ordering = Callable[[Sparse], Ints]  # from a symmetric CSR adjacency matrix that includes the diagonal

# Another ordering is tried only while a factorisation costs more than this for each entry of the matrix.
_FLOPS_WORTH_A_SEARCH = 500
_SMALLEST_DISSECTED = 128
_CUTS_TRIED = 4
_SMOOTHING_STEPS = 12


def best_elimination(pattern: Pattern, orderings: Sequence[Ordering]) -> Elimination:
    """The cheapest result of `orderings`, which are given from the quickest to the most thorough."""
    graph = pattern.matrix(np.ones(pattern.nnz))
    hubs = _hubs(graph)
    others = np.setdiff1d(np.arange(pattern.size), hubs, assume_unique=True)
    if len(hubs):
        graph = graph[others][:, others]
    candidates = []
    for ordering in orderings:
        candidates.append(eliminate(pattern, np.append(others[ordering(graph)], hubs)))
        if candidates[-1].flops < _FLOPS_WORTH_A_SEARCH * pattern.nnz:
            break
    return min(candidates, key=lambda candidate: candidate.flops)


def minimum_degree(graph: Sparse) -> Ints:
    """SuperLU's multiple minimum degree. SciPy gives it only with a factor, so ask for one that drops everything."""
    dominant = sparse.csc_array(graph + sparse.diags_array(np.full(graph.shape[0], 1e9)))
    dominant.indices, dominant.indptr = dominant.indices.astype(np.int32), dominant.indptr.astype(np.int32)
    factor = spilu(
        dominant,
        drop_tol=0.5,
        drop_rule="basic",
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)


def nested_dissection(graph: Sparse) -> Ints:
    """Order both sides of a small separator, in the same way, and then the separator."""
    backwards = []
    pending = [(np.arange(graph.shape[0]), graph)]
    while pending:
        nodes, part = pending.pop()
        if len(nodes) > _SMALLEST_DISSECTED:
            side, separator = _bisect(part)
            if 2 * separator.sum() < len(nodes):
                backwards.append(nodes[separator])
                halves = [np.flatnonzero(half & ~separator) for half in (side, ~side)]
                pending += [(nodes[half], part[half][:, half]) for half in halves if len(half)]
                continue
        # Nodes with few neighbours outside the part go first.
        outside = np.diff(graph[nodes].indptr) - np.diff(part.indptr)
        backwards.append(nodes[np.argsort(outside, kind="stable")])
    return np.concatenate(backwards[::-1])


ORDERINGS: Sequence[Ordering] = (minimum_degree, nested_dissection)


def _hubs(graph: Sparse) -> Ints:
    """Nodes with far more neighbours than is usual, such as fixed effects: they go last and would mislead a search."""
    degrees = np.diff(graph.indptr)
    largest = np.argsort(degrees, kind="stable")[-int(5 * np.sqrt(len(degrees))) :]
    return largest[degrees[largest] > max(32, 4 * np.median(degrees))]


def _bisect(graph: Sparse) -> tuple[Bools, Bools]:
    """About half of the nodes, and a separator without which no edge leaves that half."""
    count, labels = connected_components(graph, connection="strong")  # the graph is symmetric: saves a transpose
    if count > 1:
        return labels < count // 2, np.zeros(len(labels), dtype=bool)
    cuts = []
    for coordinate in _coordinates(graph).T:
        side = np.zeros(len(labels), dtype=bool)
        side[np.argsort(coordinate, kind="stable")[: len(side) // 2]] = True
        cuts += [(half, half & (graph @ ~half > 0)) for half in (side, ~side)]
    return min(cuts, key=lambda cut: cut[1].sum())


def _coordinates(graph: Sparse) -> Floats:
    """Smooth functions on a connected graph, whose level sets are nearly flat cuts: approximate Fiedler vectors."""
    degrees = np.diff(graph.indptr)[:, None]
    distances = [dijkstra(graph, indices=int(degrees.argmin()), unweighted=True)]
    for _ in range(_CUTS_TRIED + 1):
        distances.append(dijkstra(graph, indices=int(np.min(distances, axis=0).argmax()), unweighted=True))
    basis = np.transpose(distances)
    for _ in range(_SMOOTHING_STEPS):
        basis = graph @ basis / degrees
    basis = np.linalg.qr(np.column_stack([np.ones(len(basis)), basis]))[0][:, 1:]
    return basis @ np.linalg.eigh(basis.T @ (degrees * basis - graph @ basis))[1][:, :_CUTS_TRIED]
