import numpy as np
import pandas as pd
import pytest

from fedinla.errors import RefusalError
from fedinla.inla.budget import CostLimits
from fedinla.inla.conditional import Conditionals
from fedinla.methods.exact import occupied_entries
from fedinla.model.field import Field
from tests.fits import engine, fit, fit_within

FIELD = {
    "model": "matern",
    "coordinates": ["east", "north"],
    "mesh": {"box": [0, 0, 1, 1], "max_edge": 0.5, "margin": 0},
    "over": {"model": "ar1", "index": "year", "range": [1, 3]},
}
TREND = {"model": "rw1", "index": "year", "range": [1, 3]}


def survey(rows, seed=0):
    rng = np.random.default_rng(seed)
    east, north, x = rng.random((3, rows))
    columns = {"east": east, "north": north, "x": x, "year": rng.integers(1, 4, rows), "g": rng.integers(1, 4, rows)}
    return pd.DataFrame({"site": "a", "y": rng.poisson(2, rows), **columns})


def test_the_layout_is_what_rows_can_reach_whichever_rows_there_are():
    keys = {"formula": "y ~ x + (1 + x | g)", "family": "poisson", "effects": {"trend": TREND, "field": FIELD}}
    many, few = engine(survey(20_000), **keys), engine(survey(12), **keys)
    assert many.model.layout == few.model.layout
    answer = many.rounds.expand(many.model.parameters.start[None], np.zeros((1, many.model.size)), ())
    assert np.mean(answer.curvature != 0) > 0.85  # the mesh reaches a little beyond the rows


def test_many_levels_stay_sparse():
    frame = pd.DataFrame({"site": "a", "g": np.arange(20_000), "y": np.arange(20_000) % 3})
    assert engine(frame, formula="y ~ (1 | g)", family="poisson").model.layout.nnz == 1 + 2 * 20_000
    assert engine(frame, formula="y ~ (1 | site:g)", family="poisson").model.layout.nnz == 1


@pytest.mark.parametrize(
    ("formula", "cause"),
    [("y ~ (1 | g) + (1 | h)", "node of 'g' is linked to every node of 'h'"), ("y ~ (1 | g) + (1 | site)", "Private")],
)
def test_a_layout_that_would_be_dense_and_huge_is_refused_with_its_size(formula, cause):
    frame = pd.DataFrame({"site": "a", "g": np.arange(9_000), "h": np.arange(9_000), "y": 1})
    with pytest.raises(RefusalError, match=rf"too large.*GB.*{cause}"):
        fit(frame, "recursive", formula=formula, family="poisson")


def test_a_study_beyond_the_machines_memory_is_refused_with_the_estimate():
    with pytest.raises(RefusalError, match=r"needs about [0-9.]+ GB.*'field' coarser"):
        fit_within(CostLimits(memory=1e5), survey(50), formula="y ~ 1", family="poisson", effects={"field": FIELD})


def test_leaving_empty_entries_out_of_the_factor_changes_nothing():
    frame = survey(60).assign(g=np.arange(60), h=np.arange(60) % 40 + 1)
    keys = {
        "formula": "y ~ (1 | g)",
        "family": "poisson",
        "effects": {"walk": TREND | {"index": "h", "range": [1, 45]}},
    }
    whole = engine(frame, **keys)
    pruned = Conditionals(Field(whole.model, occupied_entries(whole.rounds)), whole.rounds)
    assert pruned.field.pattern.nnz < whole.field.pattern.nnz / 5
    start = whole.model.parameters.start[None] + 0.3, whole.model.latent_start[None]
    (expected,), (found,) = (each.find_modes(*start, 1e-12) for each in (whole, pruned))
    assert found.log_density == pytest.approx(expected.log_density, abs=1e-8)
    np.testing.assert_allclose(found.mode, expected.mode, atol=1e-8)
    assert fit(frame, **keys).summary["converged"]
