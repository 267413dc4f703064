"""Every model against a dense precision that is written down from its definition."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

from fedinla.effects import MODELS, build_effect, node_labels
from fedinla.geometry.sources import inline_mesh
from fedinla.linalg import Pattern, Solver
from fedinla.study.effects import EffectSpec

# Two components with interleaved numbers, and an island.
NEIGHBOURS = [[3, 5], [6], [1, 5], [], [1, 3, 7], [2], [5]]
COMPONENTS = [[0, 2, 4, 6], [1, 5]]
GRAPH = {"labels": list("abcdefg"), "neighbours": NEIGHBOURS}
VERTICES = np.array([[0, 0], [2, 0], [2.5, 1.5], [0, 2], [0.8, 0.7]])
TRIANGLES = [[1, 2, 5], [3, 2, 5], [3, 4, 5], [4, 1, 5]]


def scaled(structure):
    return structure * np.exp(np.log(np.diag(np.linalg.pinv(structure, 1e-12))).mean())


# Each reference gives (precision, constraints), from natural values.
def iid(size):
    return lambda sd: (np.eye(size) / sd**2, np.zeros((0, size)))


def ar1(size):
    return lambda sd, rho: (linalg.inv(sd**2 * linalg.toeplitz(rho ** np.arange(size))), np.zeros((0, size)))


def walk(size, order, cyclic=False):
    step = np.roll(np.eye(size), 1, axis=1) - np.eye(size)
    differences = np.linalg.matrix_power(step, order) if cyclic else np.diff(np.eye(size), order, axis=0)
    return lambda sd: (scaled(differences.T @ differences) / sd**2, np.ones((1, size)))


def besag(sd):
    adjacency = np.array([[other + 1 in listed for other in range(7)] for listed in NEIGHBOURS], dtype=float)
    laplacian, precision = np.diag(adjacency.sum(axis=1)) - adjacency, np.eye(7)
    for block in (np.ix_(members, members) for members in COMPONENTS):
        precision[block] = scaled(laplacian[block])
    return precision / sd**2, np.array([np.isin(range(7), members) for members in COMPONENTS], dtype=float)


def bym2(sd, phi):
    structured, constraints = besag(sd * np.sqrt(phi))
    to_shares = np.block([[np.eye(7), -np.eye(7)], [np.zeros((7, 7)), np.eye(7)]])
    shares = linalg.block_diag(np.eye(7) / (sd**2 * (1 - phi)), structured)
    return to_shares.T @ shares @ to_shares, np.hstack([0 * constraints, constraints])


def matern(distance, sd):
    mass, stiffness = np.zeros((5, 5)), np.zeros((5, 5))
    for corners in np.array(TRIANGLES) - 1:
        plane = np.column_stack([np.ones(3), VERTICES[corners]])
        area, gradients = abs(linalg.det(plane)) / 2, linalg.inv(plane)[1:]
        mass[corners, corners] += area / 3
        stiffness[np.ix_(corners, corners)] += area * gradients.T @ gradients
    operator = 8 / distance**2 * mass + stiffness
    return operator @ linalg.inv(mass) @ operator / (4 * np.pi * 8 / distance**2 * sd**2), np.zeros((0, 5))


def grid(model, size, index="x", **more):
    return {"model": model, "index": index, "range": [1, size], **more}


MESH = {"vertices": VERTICES.tolist(), "triangles": TRIANGLES}
SPACES = {
    "iid": ({"model": "iid", "index": "x", "levels": ["p", "q", "r"]}, iid(3), ["sd"]),
    "ar1": (grid("ar1", 5), ar1(5), ["sd", "rho"]),
    "ar1 of two": (grid("ar1", 2), ar1(2), ["sd", "rho"]),
    "rw1": (grid("rw1", 6), walk(6, 1), ["sd"]),
    "rw1 of two": (grid("rw1", 2), walk(2, 1), ["sd"]),
    "rw2": (grid("rw2", 8), walk(8, 2), ["sd"]),
    "rw2 of three": (grid("rw2", 3), walk(3, 2), ["sd"]),
    "cyclic rw1": (grid("rw1", 6, cyclic=True), walk(6, 1, True), ["sd"]),
    "cyclic rw2": (grid("rw2", 7, cyclic=True), walk(7, 2, True), ["sd"]),
    "cyclic rw2 of three": (grid("rw2", 3, cyclic=True), walk(3, 2, True), ["sd"]),
    "besag": ({"model": "besag", "index": "x", "graph": GRAPH}, besag, ["sd"]),
    "islands": ({"model": "besag", "index": "x", "graph": {"labels": [1, 2], "neighbours": [[], []]}}, iid(2), ["sd"]),
    "bym2": ({"model": "bym2", "index": "x", "graph": GRAPH}, bym2, ["sd", "phi"]),
    "matern": ({"model": "matern", "coordinates": ["x", "y"], "mesh": MESH}, matern, ["range", "sd"]),
}
TIMES = {
    "alone": (None, iid(1)),
    "iid": (grid("iid", 3, "t"), iid(3)),
    "ar1": (grid("ar1", 3, "t"), ar1(3)),
    "rw1": (grid("rw1", 4, "t"), walk(4, 1)),
    "cyclic": (grid("rw1", 4, "t", cyclic=True), walk(4, 1, True)),
}


def build(table, **labels):
    return build_effect("f", EffectSpec.model_validate(table), labels)


def precision_of(model, theta):
    return sum(weight * part.toarray() for weight, part in zip(model.coefficients(theta), model.parts, strict=True))


def check_against_dense(model, theta, precision, constraints):
    size, rng = len(precision), np.random.default_rng(0)
    assert model.size == size
    assert_allclose(precision_of(model, theta), precision, atol=1e-10)

    basis, own = linalg.null_space(np.vstack([constraints, np.zeros(size)])), model.constraints.toarray()
    assert_allclose(own @ basis, 0, atol=1e-12)
    assert np.linalg.matrix_rank(np.vstack([own, np.zeros(size)])) == len(own) == size - basis.shape[1]

    eigenvalues, vectors = linalg.eigh(basis.T @ precision @ basis)
    proper = eigenvalues > 1e-9
    assert model.rank == proper.sum()
    assert_allclose(model.log_det(theta), np.log(eigenvalues[proper]).sum(), atol=1e-9)
    directions, rhs = basis @ vectors[:, proper], rng.normal(size=(size, 3))
    rhs.flags.writeable = False
    assert_allclose(model.solve(theta, rhs), directions / eigenvalues[proper] @ directions.T @ rhs, atol=1e-9)

    assert len(set(model.pins)) == len(model.pins) == len(own)
    pinned = precision + np.diag(np.isin(range(size), model.pins))
    assert (linalg.eigvalsh(pinned) < 1e-9).sum() == (~proper).sum()

    # With data on the visible nodes, the real solver accepts the constraints and pins.
    posterior, pattern = precision + np.diag(np.isin(range(size), model.visible)), Pattern.full(size)
    factor = Solver(pattern, model.constraints, model.pins).factor(posterior[pattern.rows, pattern.cols])
    assert_allclose(factor.log_det, np.linalg.slogdet(basis.T @ posterior @ basis)[1], atol=1e-8)


@pytest.mark.parametrize(("space", "time"), list(product(SPACES, TIMES)))
def test_against_dense(space, time):
    (table, in_space, names), (over, in_time) = SPACES[space], TIMES[time]
    model = build({**table, "over": over})
    extra = ["over.rho" if "rho" in names else "rho"] if time == "ar1" else []
    assert [hyper.name for hyper in model.hypers] == names + extra
    theta = np.random.default_rng(2).normal(0, 0.6, len(model.hypers))
    natural = [hyper.natural(value) for hyper, value in zip(model.hypers, theta, strict=True)]
    (fast, fast_sums), (slow, slow_sums) = in_space(*natural[: len(names)]), in_time(1, *natural[len(names) :])
    sums = np.vstack([np.kron(np.eye(len(slow)), fast_sums), np.kron(slow_sums, np.eye(len(fast)))])
    check_against_dense(model, theta, np.kron(slow, fast), sums)
    assert len(node_labels(model)) == len(model.visible)


def test_every_model_has_a_dense_reference():
    assert {table["model"] for table, *_ in SPACES.values()} == set(MODELS)


def test_rows_see_the_totals_of_bym2_at_each_time():
    model = build({**SPACES["bym2"][0], "over": {"model": "iid", "index": "t"}}, t=("May", "June"))
    assert model.visible.tolist() == [*range(7), *range(14, 21)]
    assert node_labels(model)[5:9] == ["f:May", "g:May", "a:June", "b:June"]


@pytest.mark.parametrize("logit", [-45.0, 45.0])
def test_bym2_keeps_its_accuracy_at_the_ends_of_phi(logit):
    model, theta = build(SPACES["bym2"][0]), np.array([0, logit])
    assert_allclose(model.coefficients(theta), 1 + np.exp([logit, -logit]), rtol=1e-13)
    limit = np.linalg.pinv(besag(1)[0]) if logit > 0 else np.eye(7)
    assert_allclose(model.solve(theta, np.eye(14))[:7, :7], limit, atol=1e-12)


def test_a_long_second_order_walk_is_scaled_although_no_factorisation_could_do_it():
    size = 50_000
    model, nodes = build(grid("rw2", size)), ((np.arange(50) + 0.5) * size / 50).astype(int)
    units = np.zeros((size, 50))
    units[nodes, range(50)] = 1
    assert abs(np.log(model.solve(np.zeros(1), units)[nodes, range(50)]).mean()) < 0.005


def test_matern_field_has_the_matern_covariance(tmp_path):
    mesh = inline_mesh({"box": [-1.5, -1.5, 1.5, 1.5], "max_edge": 0.06, "margin": 1.5}, tmp_path)
    model = build({"model": "matern", "coordinates": ["x", "y"], "mesh": mesh})
    distances = np.hypot(*model.axes[0].mesh.vertices.T)
    covariance = model.solve(np.log([1.2, 2.0]), (distances == 0)[:, None] * 1.0)[:, 0]
    near = (distances > 0) & (distances < 1.5)
    scaled_distance = np.sqrt(8) / 1.2 * distances[near]
    assert_allclose(covariance[near], 4 * scaled_distance * special.k1(scaled_distance), rtol=0.01)
    assert_allclose(covariance[distances == 0], [4], rtol=0.02)


def test_matern_does_not_depend_on_units():
    kilometres = build(SPACES["matern"][0])
    metres = build({**SPACES["matern"][0], "mesh": {**MESH, "vertices": (1000 * VERTICES + 5e6).tolist()}})
    starts = [np.log([model.hypers[0].start, 1]) for model in (kilometres, metres)]
    assert_allclose(precision_of(kilometres, starts[0]), precision_of(metres, starts[1]), atol=1e-10)
    assert [model.hypers[0].default_prior for model in (kilometres, metres)] == [
        "pc(0.160078, 0.05)",
        "pc(160.078, 0.05)",
    ]


@pytest.mark.parametrize(
    ("keys", "labels", "ends"),
    [
        ({"range": [-1, 2]}, ["-1", "0", "1", "2"], (-1, 2)),
        ({"range": [0, 10], "bins": 4}, ["1.25", "3.75", "6.25", "8.75"], (1.25, 8.75)),
        ({"range": [-0.15, 0.15], "bins": 3}, ["-0.1", "0", "0.1"], (-0.1, 0.1)),
    ],
)
def test_grid_nodes(keys, labels, ends):
    model = build({"model": "rw1", "index": "x", **keys})
    assert node_labels(model) == labels
    assert_allclose((model.axes[0].low, model.axes[0].high), ends)
    assert model.axes[0].binned == ("bins" in keys)
