"""The search for isolated rows, against eigenvalues of the dense projection."""

import itertools

import numpy as np
import pytest
from scipy import sparse

from fedinla.local.disclosure.leverage import NodeProjection, Span

ROWS = 18


def projection(columns):
    return columns @ np.linalg.pinv(columns, rcond=1e-10)


def greatest_share(hat, size):
    subsets = np.array(list(itertools.combinations(range(len(hat)), size)))
    return np.linalg.eigvalsh(hat[subsets[:, :, None], subsets[:, None, :]]).max()


def draw(seed):
    """Skewed columns with a dependent one among them, and two crossed groupings with an unused node."""
    rng = np.random.default_rng(seed)
    columns = np.column_stack([np.ones(ROWS), rng.lognormal(0, 1, (ROWS, 2))])
    columns = np.column_stack([columns, columns[:, 1] - 2])
    nodes = np.hstack([np.eye(4)[np.arange(ROWS) % 3], np.eye(2)[rng.permutation(ROWS) % 2]])
    return columns, nodes


@pytest.mark.parametrize("role", ["alone", "beside", "less"])
@pytest.mark.parametrize("seed", range(6))
def test_single_rows_and_pairs_are_found_exactly(seed, role):
    columns, nodes = draw(seed)
    joint = projection(np.hstack([columns, nodes]))
    hat = {"alone": projection(columns), "beside": joint, "less": joint - projection(nodes)}[role]
    span = Span(columns * [1, 1e200, 1e-200, 1], **({} if role == "alone" else {role: NodeProjection(nodes)}))
    np.testing.assert_allclose(span.leverages, np.diag(hat), atol=1e-6)
    for size in (1, 2):
        share = greatest_share(hat, size)
        rows = span.isolated(size, share - 1e-5)
        assert np.linalg.eigvalsh(hat[np.ix_(rows, rows)]).max() > share - 1e-5
        assert len(rows) <= size
        assert span.isolated(size, share + 1e-5) == []


def test_a_larger_set_hidden_in_a_faint_difference_is_found():
    rng = np.random.default_rng(0)
    age, hidden = rng.normal(50, 10, 500), [3, 77, 200, 411]
    span = Span(np.column_stack([np.ones(500), age, age + 1e-7 * np.isin(np.arange(500), hidden)]))
    assert sorted(span.isolated(4, 0.98)) == hidden
    assert span.isolated(3, 0.98) == []


def test_two_large_groupings_that_differ_in_one_row_isolate_it():
    first = np.arange(3000) // 10
    second = np.where(np.arange(3000) == 1234, 0, first)

    def span(*groupings):
        nodes = sparse.hstack([sparse.eye_array(300, format="csr")[codes] for codes in groupings])
        return Span(np.ones((3000, 1)), beside=NodeProjection(nodes))

    assert span(first, second).isolated(2, 0.98) == [1234]
    assert span(first, first).isolated(2, 0.98) == []
