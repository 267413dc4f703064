"""The two algorithms, on graphs whose best cuts are known."""

import numpy as np
import pytest
from scipy import sparse

from fedinla.partitioning.cuts import ALGORITHMS, by_balanced_cut

BOTH = pytest.mark.parametrize("algorithm", ALGORITHMS.values())


def path(size):
    return sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(size, size), format="csr")


def shuffled(graph):
    order = np.random.default_rng(0).permutation(graph.shape[0])
    return sparse.csr_array(graph)[order][:, order]


def severed(graph, owner):
    first, second = graph.nonzero()
    return (owner[first] != owner[second]).sum() // 2


@BOTH
@pytest.mark.parametrize("count", [2, 3, 5])
def test_a_path_in_any_order_is_cut_into_equal_runs(algorithm, count):
    graph = shuffled(path(60))
    owner = algorithm(graph, np.ones(60), count)
    assert np.bincount(owner).tolist() == [60 // count] * count
    assert severed(graph, owner) == count - 1


def test_the_balanced_cut_goes_across_a_long_grid():
    graph = shuffled(sparse.kronsum(path(8), path(40)))
    owner = by_balanced_cut(graph, np.ones(320), 2)
    assert severed(graph, owner) == 8


@BOTH
def test_components_are_kept_whole_where_they_balance(algorithm):
    graph = shuffled(sparse.block_diag([path(10), path(10)]))
    assert severed(graph, algorithm(graph, np.ones(20), 2)) == 0


@BOTH
def test_weights_move_the_cut_but_leave_no_block_empty(algorithm):
    assert np.bincount(algorithm(path(12), np.repeat([3.0, 1.0], [3, 9]), 2)).tolist() == [3, 9]
    assert np.bincount(algorithm(path(4), np.array([100.0, 1, 1, 1]), 4)).tolist() == [1, 1, 1, 1]
