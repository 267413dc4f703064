"""Precision matrices of the shapes that fits produce."""

import numpy as np
from scipy import sparse

from fedinla.linalg import Pattern


def on_pattern(matrix):
    entries = sparse.coo_array(matrix)
    pattern = Pattern.from_entries(matrix.shape[0], entries.row, entries.col)
    values = np.zeros(pattern.nnz)
    values[pattern.locate(entries.row, entries.col)] = entries.data
    return pattern, values


def walk(size, order=1):
    """The structure of a random walk, singular with `order` flat directions."""
    differences = sparse.eye_array(size, format="csr")
    for _ in range(order):
        differences = differences[1:] - differences[:-1]
    return differences.T @ differences


def lattice(nx, ny):
    """The Laplacian of a triangular lattice."""
    shift_x, shift_y = sparse.eye_array(nx, k=1), sparse.eye_array(ny, k=1)
    edges = sparse.kron(sparse.eye_array(ny) + shift_y, shift_x) + sparse.kron(shift_y, sparse.eye_array(nx))
    edges = sparse.csr_array(edges + edges.T)
    edges.eliminate_zeros()
    return sparse.diags_array(edges.sum(axis=1)) - edges


def observed(prior, *covariates):
    """The posterior precision after one observation of each node, with a coefficient for each covariate."""
    design = sparse.hstack([sparse.eye_array(prior.shape[0]), *map(sparse.csr_array, covariates)], format="csr")
    extra = design.shape[1] - prior.shape[0]
    return sparse.csr_array(sparse.block_diag([prior, sparse.eye_array(extra)]) + design.T @ design)


def space_time(nx, ny, times):
    """AR(1) ⊗ Matérn, a trend node for each time and an intercept."""
    root = lattice(nx, ny) + 0.3 * sparse.eye_array(nx * ny)
    field = sparse.kron(walk(times) + 0.1 * sparse.eye_array(times), root @ root, format="csr")
    trend = sparse.kron(sparse.eye_array(times), np.ones((nx * ny, 1)), format="csr")
    return observed(field, trend, np.ones((field.shape[0], 1)))


def with_covariates(prior, count):
    return observed(prior, np.random.default_rng(0).normal(size=(prior.shape[0], count)))


def comb(size):
    """A band with one twig on each node."""
    return observed(walk(size, 2), sparse.eye_array(size))


def scattered(rng, size, per_node):
    """A random pattern, which for few entries per node falls into many components."""
    rows, cols = rng.integers(size, size=(2, int(size * per_node)))
    half = sparse.csr_array((rng.normal(size=len(rows)), (rows, cols)), shape=(size, size))
    matrix = half + half.T
    return matrix + sparse.diags_array(abs(matrix).sum(axis=1) + 0.1)
