"""The pieces of a precision and their determinants, against dense algebra."""

import numpy as np
import pytest
from scipy.linalg import block_diag, null_space

from fedinla.effects import MODELS, build_effect
from fedinla.partitioning.cuts import ALGORITHMS
from fedinla.partitioning.latents import Joined, Piece, Severed, Surrogate
from fedinla.partitioning.pieces import correlated_parts, graph_of
from fedinla.study.effects import EffectSpec, inline_files

LINE = {"index": "t", "range": [1, 14]}
NEIGHBOURS = [[2, 3], [1, 3, 4], [1, 2], [2, 5], [4, 6, 7], [5], [5], [], [10], [9]]
MAP = {"index": "a", "graph": {"labels": list("abcdefghij"), "neighbours": NEIGHBOURS}}
SPECS = {
    **{name: {"model": name, **LINE} for name in ("iid", "rw1", "rw2", "ar1")},
    **{f"cyclic {name}": {"model": name, "cyclic": True, **LINE} for name in ("rw1", "rw2")},
    **{name: {"model": name, **MAP} for name in ("besag", "bym2")},
    "matern": {"model": "matern", "coordinates": ["x", "y"], "mesh": {"box": [0, 0, 1, 1], "max_edge": 0.25}},
}


def cut(name, algorithm="bandwidth"):
    latent = build_effect(name, EffectSpec.model_validate(inline_files(name, SPECS[name], None)), {})
    graph = graph_of(latent)
    owner = ALGORITHMS[algorithm](graph, np.ones(graph.shape[0]), 3)
    return latent, owner, np.array([-0.4, -0.9])[: len(latent.hypers)]


def precision(latent, theta, parts=None):
    return sum(c * part.toarray() for c, part in zip(latent.coefficients(theta), parts or latent.parts, strict=True))


def test_every_latent_model_is_covered_here():
    assert {spec["model"] for spec in SPECS.values()} == set(MODELS)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("name", SPECS)
def test_correlated_pieces_are_semidefinite_and_sum_to_the_precision(name, algorithm):
    latent, owner, theta = cut(name, algorithm)
    whole, total = precision(latent, theta), 0
    for block in range(3):
        share = precision(latent, theta, correlated_parts(latent, owner, block))
        outside = np.setdiff1d(np.arange(latent.size), Piece.of(latent, owner, block, "correlated", 1.0).nodes)
        assert len(outside)
        assert not share[outside].any()
        assert np.linalg.eigvalsh(share).min() > -1e-10 * whole.max()
        total = total + share
    np.testing.assert_allclose(total, whole, atol=1e-12 * whole.max())


@pytest.mark.parametrize("name", ["ar1", "matern"])
def test_the_interface_term_completes_the_surrogate_with_a_plus_sign(name):
    latent, owner, theta = cut(name)
    pieces = [Piece.of(latent, owner, block, "correlated", 1.0) for block in range(3)]
    lifted = np.linalg.slogdet(block_diag(*(precision(piece, theta) for piece in pieces)))[1]
    exact, joined = np.linalg.slogdet(precision(latent, theta))[1], Joined(latent, pieces)
    assert Surrogate(latent, pieces).log_det(theta) == pytest.approx(lifted)
    assert abs(exact - lifted) > 0.5
    assert joined.interface_term(theta) == pytest.approx(exact - lifted)
    assert joined.log_det(theta) == pytest.approx(exact)


@pytest.mark.parametrize("name", SPECS)
def test_the_independent_scheme_keeps_the_diagonal_blocks(name):
    latent, owner, theta = cut(name)
    blocks = np.resize(owner, latent.size)
    expected, severed = precision(latent, theta) * (blocks[:, None] == blocks), Severed(latent, owner)
    np.testing.assert_allclose(precision(severed, theta), expected)
    basis = null_space(latent.constraints.toarray()) if latent.constraints.shape[0] else np.eye(latent.size)
    assert severed.log_det(theta) == pytest.approx(np.linalg.slogdet(basis.T @ expected @ basis)[1])
