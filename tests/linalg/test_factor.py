"""Every backend against Σ = B (BᵀHB)⁻¹ Bᵀ, computed densely from an explicit basis of the subspace."""

import copy
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import null_space

from fedinla.linalg import NotPositiveDefiniteError, Pattern, Solver, blas_threads
from tests.linalg.matrices import comb, lattice, on_pattern, scattered, space_time, walk, with_covariates


@pytest.fixture(autouse=True)
def one_thread():
    with blas_threads(0):
        yield


def sum_to_zero(size, nodes=slice(None)):
    row = np.zeros((1, size))
    row[0, nodes] = 1
    return sparse.csr_array(row)


def interaction(places=25, times=6):
    """Besag ⊗ walk, which is singular and sums to zero over each place and each time."""
    by_place = sparse.kron(np.ones((1, times)), sparse.eye_array(places), format="csr")
    by_time = sparse.kron(sparse.eye_array(times), np.ones((1, places)), format="csr")
    pins = np.append(np.arange(places), places * np.arange(1, times))
    return sparse.kron(walk(times), lattice(5, places // 5), format="csr"), sparse.vstack([by_place, by_time[1:]]), pins


def confounded(size=40):
    """A walk beside an intercept with a flat prior: only the constraint separates them."""
    design = sparse.hstack([sparse.eye_array(size), np.ones((size, 1))])
    matrix = sparse.block_diag([walk(size), [[0.0]]]) + design.T @ design
    return matrix, sum_to_zero(size + 1, slice(size)), [3]


CASES = {
    "one node": lambda: (sparse.csr_array([[2.0]]), None, None),
    "diagonal": lambda: (sparse.diags_array(np.arange(1.0, 151)), None, None),
    "band": lambda: (with_covariates(walk(300, 2), 1), None, None),
    "comb": lambda: (comb(150), None, None),
    "arrow": lambda: (with_covariates(sparse.eye_array(300), 12), None, None),
    "map": lambda: (with_covariates(lattice(15, 14), 60), sum_to_zero(270, slice(210)), [0]),
    "space-time": lambda: (space_time(9, 8, 6), sum_to_zero(439, slice(432, 438)), None),
    "intrinsic": lambda: (lattice(12, 11), sum_to_zero(132), [17]),
    "two flat directions": lambda: (walk(20, 2), sparse.csr_array([np.ones(20), np.arange(20)]), [0, 19]),
    "interaction": interaction,
    "confounded": confounded,
    "needless pins": lambda: (comb(20), None, [1, 5, 5, 30]),
    "pin on an empty node": lambda: (sparse.diags_array([0.0, 2.0, 3.0]), sum_to_zero(3), [0]),
}


def reference(matrix, constraints):
    dense = matrix.toarray()
    basis = np.eye(len(dense)) if constraints is None else null_space(constraints.toarray())
    reduced = basis.T @ dense @ basis
    return basis @ np.linalg.solve(reduced, basis.T), np.linalg.slogdet(reduced)[1]


@cache
def worked(case):
    matrix, constraints, pins = CASES[case]()
    return *on_pattern(matrix), constraints, pins, *reference(matrix, constraints)


def check(factor, pattern, covariance, log_det):
    tolerance = {"rtol": 0, "atol": 1e-8 * np.abs(covariance).max()}
    assert_allclose(factor.log_det, log_det, rtol=1e-10, atol=1e-8)
    assert_allclose(factor.selected_inverse(), covariance[pattern.rows, pattern.cols], **tolerance)
    rhs = np.random.default_rng(1).normal(size=(pattern.size, 3))
    rhs.setflags(write=False)
    for given in rhs, rhs[:, 0], rhs[:, :1], rhs[:, :0], np.asfortranarray(rhs), rhs.astype(int):
        solution = factor.solve(given)
        assert solution.shape == given.shape
        assert_allclose(solution, covariance @ given, **tolerance)


@pytest.mark.parametrize("case", CASES)
def test_matches_the_null_space_calculation(backend, case):
    pattern, values, constraints, pins, covariance, log_det = worked(case)
    given = values.copy()
    check(Solver(pattern, constraints, pins, backend).factor(given), pattern, covariance, log_det)
    assert_array_equal(given, values)


class UnitNoise:
    """In place of a generator: unit vectors as noise make the draws' cross-product their exact covariance."""

    def standard_normal(self, shape):
        return np.eye(*shape)


@pytest.mark.parametrize("case", CASES)
def test_draws_are_a_square_root_of_the_covariance(backend, case):
    pattern, values, constraints, pins, covariance, _ = worked(case)
    draws = Solver(pattern, constraints, pins, backend).factor(values).sample(UnitNoise(), pattern.size + 30)
    assert_allclose(draws.T @ draws, covariance, atol=1e-8 * np.abs(covariance).max())


def test_random_draws_keep_the_constraints_and_have_the_covariance(backend):
    pattern, values, constraints, pins, covariance, _ = worked("confounded")
    factor = Solver(pattern, constraints, pins, backend).factor(values)
    draws = factor.sample(np.random.default_rng(0), 8000)
    assert_allclose(constraints @ draws.T, 0, atol=1e-11)
    sd = np.sqrt(covariance.diagonal())
    assert_allclose((draws.T @ draws / len(draws) - covariance) / np.outer(sd, sd), 0, atol=0.07)
    assert factor.sample(np.random.default_rng(0), 0).shape == (0, pattern.size)


@pytest.mark.parametrize("seed", range(12))
def test_random_patterns_match_the_dense_backend(sparse_backend, seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(4, 400))
    pattern, values = on_pattern(scattered(rng, size, [0.3, 1, 2, 6][seed % 4]))
    values[(rng.random(pattern.nnz) < 0.2) & (pattern.rows != pattern.cols)] = 0
    constraints = sparse.csr_array(rng.normal(size=(seed % 3, size)))
    dense = Solver(pattern, constraints, backend="dense").factor(values)
    factor = Solver(pattern, constraints, backend=sparse_backend).factor(values)
    check(factor, pattern, dense.solve(np.eye(size)), dense.log_det)


@pytest.mark.parametrize("case", ["band", "arrow", "space-time"])
def test_factors_of_one_solver_are_independent_and_repeatable(backend, case):
    pattern, values, constraints, pins, covariance, log_det = worked(case)
    solver = Solver(pattern, constraints, pins, backend)
    # The first factor, from which index maps are made, has zeros where later ones have none.
    identity = solver.factor((pattern.rows == pattern.cols).astype(float))
    identity.selected_inverse()
    first, second = solver.factor(values), solver.factor(4 * values)
    before = first.solve(np.ones(pattern.size))
    with pytest.raises(NotPositiveDefiniteError):
        solver.factor(-values)
    first.sample(np.random.default_rng(0), 1)
    check(first, pattern, covariance, log_det)
    assert_allclose(4 * second.selected_inverse(), first.selected_inverse())
    assert_array_equal(first.solve(np.ones(pattern.size)), before)
    assert_array_equal(solver.factor(values).selected_inverse(), first.selected_inverse())


@pytest.mark.parametrize("scale", [1e-14, 1e14])
def test_pins_do_not_depend_on_units(backend, scale):
    pattern, values, constraints, pins, covariance, log_det = worked("intrinsic")
    factor = Solver(pattern, constraints, pins, backend).factor(scale * values)
    check(factor, pattern, covariance / scale, log_det + (pattern.size - 1) * np.log(scale))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", ["band", "space-time"])
@pytest.mark.parametrize("bad", [-1.0, 0.0, np.nan, np.inf])
def test_bad_diagonal_entry_is_named(backend, case, bad):
    pattern, values, *_ = worked(case)
    values = values.copy()
    values[pattern.diagonal[123]] = bad
    with pytest.raises(NotPositiveDefiniteError) as caught:
        Solver(pattern, backend=backend).factor(values)
    assert caught.value.node == 123
    assert copy.copy(caught.value).node == 123


@pytest.mark.parametrize("values", [[1.0, 2.0, 1.0], [1.0, 1.0, 1.0], [1e-300, 1e300, 1.0]])
def test_positive_diagonal_is_not_enough(backend, values):
    with pytest.raises(NotPositiveDefiniteError):
        Solver(Pattern.full(2), backend=backend).factor(np.array(values))


@pytest.mark.parametrize("diagonal", [[1.0, 1.0, 0.0], [1.0, 1.0, -0.5]])
def test_pin_does_not_hide_a_direction_that_the_constraints_leave_free(backend, diagonal):
    solver = Solver(Pattern.from_entries(3, [], []), sum_to_zero(3, slice(2)), [2], backend)
    with pytest.raises(NotPositiveDefiniteError) as caught:
        solver.factor(np.array(diagonal))
    assert caught.value.node == 2


def test_many_constraints_on_a_large_field(sparse_backend):
    matrix, constraints, pins = interaction(places=100, times=8)
    pattern, values = on_pattern(matrix)
    factor = Solver(pattern, constraints, pins, sparse_backend).factor(values)
    # On this subspace the covariance is the pseudo-inverse, which factorises.
    parts = walk(8).toarray(), lattice(5, 20).toarray()
    covariance = np.kron(*(np.linalg.pinv(part, rtol=1e-10) for part in parts))
    check(factor, pattern, covariance, np.log(np.outer(*(np.linalg.eigvalsh(part)[1:] for part in parts))).sum())


def test_no_nodes(backend):
    factor = Solver(Pattern.full(0), backend=backend).factor(np.zeros(0))
    assert factor.log_det == 0
    assert factor.solve(np.zeros((0, 2))).shape == (0, 2)
    assert factor.selected_inverse().shape == (0,)
    assert factor.sample(np.random.default_rng(0), 3).shape == (3, 0)


def test_large_fronts_match_columns_from_solves(sparse_backend):
    pattern, values = on_pattern(space_time(16, 14, 14))
    factor = Solver(pattern, backend=sparse_backend).factor(values)
    inverse = factor.selected_inverse()
    # Each diagonal entry of HΣ = I needs Σ only on the pattern.
    assert_allclose(pattern.matrix(values * inverse).sum(axis=1), 1)
    units = np.eye(pattern.size, 40, k=-1500)
    columns = factor.solve(units)
    assert_allclose(pattern.multiply(values, columns), units, atol=1e-9)
    selected = pattern.matrix(inverse) @ units
    assert_allclose(selected[selected != 0], columns[selected != 0])
