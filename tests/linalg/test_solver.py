"""The choice of backend, the symbolic analysis and the thread limits."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from threadpoolctl import ThreadpoolController

from fedinla.errors import InputError, RefusalError
from fedinla.linalg import Pattern, Solver, blas_threads, compiled, default_backend
from fedinla.linalg.elimination import eliminate
from fedinla.linalg.ordering import nested_dissection
from fedinla.linalg.threads import threads_by_block
from tests.linalg.conftest import NO_KERNEL
from tests.linalg.matrices import comb, lattice, on_pattern, scattered, space_time, walk, with_covariates


@pytest.fixture(autouse=True)
def no_override(monkeypatch):
    monkeypatch.delenv("FEDINLA_SOLVER", raising=False)


def test_small_and_full_matrices_go_dense():
    assert Solver(on_pattern(walk(20))[0]).name == "dense"
    assert Solver(Pattern.full(300)).name == "dense"
    assert Solver(on_pattern(scattered(np.random.default_rng(0), 300, 25))[0]).name == "dense"
    assert Solver(on_pattern(walk(1000))[0]).name == default_backend() != "dense"


def test_environment_overrides_the_default_but_not_the_argument(monkeypatch, backend):
    monkeypatch.setenv("FEDINLA_SOLVER", backend)
    assert default_backend() == Solver(Pattern.full(3)).name == backend
    assert Solver(Pattern.full(3), backend="scipy").name == "scipy"


def test_misspelt_backend_is_refused(monkeypatch):
    monkeypatch.setenv("FEDINLA_SOLVER", "colmod")
    with pytest.raises(InputError, match=r"FEDINLA_SOLVER.*Did you mean 'cholmod'"):
        Solver(Pattern.full(3))


def test_scipy_stands_in_without_scikit_sparse():
    script = f"""
{NO_KERNEL}
import sys
sys.modules["sksparse"] = None
import numpy as np
from fedinla.linalg import Pattern, Solver, reuse_freed_memory
reuse_freed_memory()
solver = Solver(Pattern.from_entries(500, [], []))
print(solver.name, solver.factor(np.full(500, 4.0)).selected_inverse().sum())
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert result.stdout.split() == ["scipy", "125.0"]


@pytest.mark.parametrize(
    "arguments", [{"constraints": np.ones((2, 3))}, {"constraints": np.ones((1, 4))}, {"pins": [3]}, {"pins": [-1]}]
)
def test_unusable_constraints_and_pins_are_refused(arguments):
    with pytest.raises(ValueError, match="constraints"):
        Solver(Pattern.full(3), **arguments)


@pytest.mark.parametrize("seed", range(8))
def test_tree_and_counts_match_elimination_on_a_dense_graph(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 90))
    matrix = scattered(rng, size, [0.4, 1.5][seed % 2])
    order = rng.permutation(size)
    elimination = eliminate(on_pattern(matrix)[0], order)

    def filled(order):
        graph = matrix.toarray()[np.ix_(order, order)] != 0
        for k in range(size):
            graph[k:, k:] |= np.outer(graph[k:, k], graph[k:, k])
        return np.tril(graph)

    root = filled(elimination.order)
    assert_array_equal(elimination.counts, root.sum(axis=0))
    assert_array_equal(elimination.parent, np.vstack([np.tril(root, -1), np.ones(size)]).argmax(axis=0))
    assert elimination.nnz == filled(order).sum()


def test_dissection_orders_every_node_and_beats_the_band():
    pattern, values = on_pattern(sparse.block_diag([lattice(50, 50), np.ones((130, 130)), sparse.eye_array(5)]))
    order = nested_dissection(pattern.matrix(np.ones_like(values)))
    assert_array_equal(np.sort(order), np.arange(pattern.size))
    assert eliminate(pattern, order).flops < 0.75 * eliminate(pattern, np.arange(pattern.size)).flops


def test_backends_count_about_the_same_operations():
    pytest.importorskip("sksparse.cholmod")
    pattern, _ = on_pattern(space_time(14, 12, 10))
    assert 0.67 < Solver(pattern, backend="scipy").flops / Solver(pattern, backend="cholmod").flops < 1.5


@pytest.mark.parametrize("make", [lambda: comb(3000), lambda: with_covariates(sparse.eye_array(6000), 8)])
def test_thin_matrices_stay_sparse(sparse_backend, make):
    pattern, values = on_pattern(make())
    solver = Solver(pattern, backend=sparse_backend)
    assert solver.flops < 100 * pattern.size
    assert solver.factor_bytes < 800 * pattern.size
    # Each diagonal entry of HΣ = I needs Σ only on the pattern.
    products = pattern.matrix(values * solver.factor(values).selected_inverse())
    assert_allclose(products.sum(axis=1), 1)


@pytest.mark.parametrize("in_force", [1, 2])
def test_threads_are_limited_never_raised_and_restored(in_force):
    libraries = ThreadpoolController().select(user_api="blas")

    def threads():
        return [library["num_threads"] for library in libraries.info()]

    with libraries.limit(limits=in_force):
        before = threads()
        with blas_threads(1e3):
            assert set(threads()) == {1}
        with blas_threads(1e12):
            assert max(threads()) == max(before)
        with threads_by_block() as prepare:
            prepare(1e12)
            assert threads() == before
            prepare(1e3)
            assert set(threads()) == {1}
        assert threads() == before


@pytest.mark.slow
def test_cholmod_says_when_a_factor_is_beyond_its_indices(monkeypatch):
    cholmod = pytest.importorskip("fedinla.linalg.cholmod")
    # In the order of its nodes, a random graph fills in: to more than 2³¹ entries.
    monkeypatch.setattr(cholmod, "ORDERINGS", [lambda graph: np.arange(graph.shape[0])])
    pattern = Pattern.from_entries(110_000, *np.random.default_rng(0).integers(110_000, size=(2, 600_000)))
    with pytest.raises(RefusalError, match="32-bit"):
        Solver(pattern, backend="cholmod")


@pytest.mark.parametrize("parts", [2, 3, 7])
def test_the_parts_of_a_selected_inverse_add_up_to_it(backend, parts):
    pattern, values = on_pattern(space_time(8, 7, 6))
    factor = Solver(pattern, sparse.csr_array(np.ones((1, pattern.size))), backend=backend).factor(values)
    terms = [factor.selected_inverse(part, parts) for part in range(parts)]
    assert_array_equal(sum(terms), factor.selected_inverse())
    if backend == "compiled":
        unconstrained = Solver(pattern, backend=backend).factor(values)
        assert 0 < np.count_nonzero(unconstrained.selected_inverse(parts - 1, parts)) < pattern.nnz


def test_threads_that_share_a_large_block_change_no_bit_of_the_factor(monkeypatch):
    if not compiled.is_built():
        pytest.skip("The kernel was not built.")
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(variable, raising=False)
    # Two dense groups of nodes, each linked to all of a third.
    rng, group = np.random.default_rng(0), np.repeat([-1, 1, 0], [280, 280, 330])
    noise = rng.normal(size=(890, 890)) * (np.outer(group, group) >= 0)
    matrix, rhs = noise + noise.T + 200 * np.eye(890), rng.normal(size=890)
    pattern, values = on_pattern(sparse.csr_array(matrix))
    solver, solutions = Solver(pattern, backend="compiled"), []
    for threads in (1, 2):
        with ThreadpoolController().limit(limits=threads, user_api="blas"):
            solutions.append(solver.factor(values).solve(rhs))
    assert_array_equal(*solutions)
    assert np.abs(matrix @ solutions[0] - rhs).max() < 1e-12
