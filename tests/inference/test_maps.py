"""Space-time disease maps as whole fits, against dense algebra on the constrained subspace."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from tests.fits import distance, fit

# A path of four areas, a pair, and an island. Area 2 has no rows.
GRAPH = "7\n1 1 2\n2 2 1 3\n3 2 2 4\n4 1 3\n5 1 6\n6 1 5\n7 0\n"
YEARS = 4


def path_covariance(size):
    differences = np.diff(np.eye(size), axis=0)
    covariance = np.linalg.pinv(differences.T @ differences)
    return covariance / stats.gmean(np.diag(covariance))


SPACE = {"iid": np.eye(7), "besag": linalg.block_diag(path_covariance(4), path_covariance(2), 1)}
TIME = {"iid": np.eye(YEARS), "rw1": path_covariance(YEARS)}


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    area, year = (values.ravel() for values in np.meshgrid([1, 3, 4, 5, 6, 7], np.arange(1, YEARS + 1)))
    y = rng.normal(0.2 * area - 0.3 * year, 0.5)
    return pd.DataFrame(
        {
            "site": (area % 3).astype(str),
            "area": area,
            "year": year,
            "y": y,
            "v": 0.2,
            "cases": rng.poisson(4 * np.exp(y)),
        }
    )


def knorr_held(space, time, folder):
    (folder / "map.graph").write_text(GRAPH)
    areas = {"model": "besag", "index": "area", "graph": str(folder / "map.graph")}
    years = {"model": "rw1", "index": "year", "range": [1, YEARS]}
    inner = areas if space == "besag" else {"model": "iid", "index": "area", "range": [1, 7]}
    return {"map": areas, "trend": years, "both": inner | {"over": years | {"model": time}}}


@pytest.mark.parametrize("space", SPACE)
@pytest.mark.parametrize("time", TIME)
def test_an_interaction_has_the_dense_posterior_and_marginal_likelihood(space, time, rows, tmp_path):
    sds = {"map": 0.5, "trend": 0.3, "both": 0.4}
    priors = {f"{name}.sd": f"lognormal({np.log(sd)}, 0.001)" for name, sd in sds.items()} | {
        "Intercept": "normal(0, 2)"
    }
    effects = knorr_held(space, time, tmp_path)
    result = fit(rows, formula="y ~ 1", family="gaussian", variance="v", effects=effects, priors=priors)

    prior = linalg.block_diag(4, 0.25 * SPACE["besag"], 0.09 * TIME["rw1"], 0.16 * np.kron(TIME[time], SPACE[space]))
    area, year = rows.area - 1, rows.year - 1
    design = np.column_stack(
        [np.ones(len(rows)), np.eye(7)[area], np.eye(YEARS)[year], np.eye(7 * YEARS)[7 * year + area]]
    )
    total = design @ prior @ design.T + 0.2 * np.eye(len(rows))
    gain = np.linalg.solve(total, design @ prior).T
    found = np.vstack([result.fixed.values, *(table.values for table in result.effects.values())])
    np.testing.assert_allclose(found[:, 0], gain @ rows.y, atol=1e-4)
    np.testing.assert_allclose(found[:, 1], np.sqrt(np.diag(prior - gain @ design @ prior)), atol=1e-4)
    evidence = stats.multivariate_normal(cov=total).logpdf(rows.y)
    assert result.summary["log_marginal_likelihood"] == pytest.approx(evidence, abs=5e-3)


def test_counts_with_a_type_four_interaction_split_as_they_pool(rows, tmp_path):
    keys = {"formula": "cases ~ 1", "family": "poisson", "effects": knorr_held("besag", "rw1", tmp_path)}
    split = fit(rows, **keys)
    assert distance(split, fit(rows, "pooled", **keys)) < 1e-4
    means = split.effects["both"].values[:, 0].reshape(YEARS, 7)
    np.testing.assert_allclose([*means.sum(axis=0), *means[:, :4].sum(axis=1)], 0, atol=1e-8)
