import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fedinla.linalg import Pattern
from tests.linalg.matrices import on_pattern, scattered


def test_entries_are_folded_sorted_and_joined_by_the_diagonal():
    pattern = Pattern.from_entries(4, [0, 3, 2, 1, 0], [3, 0, 1, 1, 1])
    assert (pattern.size, pattern.nnz) == (4, 7)
    assert_array_equal(pattern.cols, [0, 0, 0, 1, 1, 2, 3])
    assert_array_equal(pattern.rows, [0, 1, 3, 1, 2, 2, 3])
    assert_array_equal(pattern.diagonal, [0, 3, 5, 6])
    assert_array_equal(pattern.locate([[0, 3], [2, 3]], [[3, 0], [1, 3]]), [[2, 2], [4, 6]])


@pytest.mark.parametrize("size", [0, 1, 5])
def test_full_pattern_has_every_entry(size):
    assert Pattern.full(size) == Pattern.from_entries(size, *np.indices((size, size)))
    assert Pattern.full(size).matrix(np.ones(size * (size + 1) // 2)).sum() == size**2


@pytest.mark.parametrize(("row", "col"), [(2, 0), (3, 0), (-1, 1)])
def test_absent_entry_is_refused(row, col):
    with pytest.raises(ValueError, match=r"not in the pattern|outside"):
        Pattern.from_entries(3, [1], [0]).locate([row], [col])


def test_pattern_cannot_be_changed():
    pattern = Pattern.full(3)
    with pytest.raises(ValueError, match="read-only"):
        pattern.rows[0] = 2
    pattern.matrix(np.zeros(6)).eliminate_zeros()
    assert_array_equal(pattern.matrix(np.ones(6)).toarray(), np.ones((3, 3)))


def test_keys_do_not_overflow_narrow_indices():
    rows, cols = np.array([99_999], dtype=np.int32), np.array([99_998], dtype=np.int32)
    pattern = Pattern.from_entries(100_000, rows, cols)
    assert pattern.locate(cols, rows) == [99_999]


@pytest.mark.parametrize("size", [7, 90])
def test_products_match_dense(size):
    rng = np.random.default_rng(size)
    matrix = scattered(rng, size, 2).toarray()
    pattern, values = on_pattern(matrix)
    assert_array_equal(pattern.matrix(values).toarray(), matrix)
    for x in rng.normal(size=size), rng.normal(size=(size, 3)):
        assert_allclose(pattern.multiply(values, x), matrix @ x, atol=1e-12)
    other = rng.normal(size=pattern.nnz)
    assert_allclose(pattern.trace(values, other), np.trace(matrix @ pattern.matrix(other).toarray()))
