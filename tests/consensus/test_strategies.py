"""The strategies for the hyperparameters' marginals, against quadrature of a closed-form posterior."""

import numpy as np
import pytest
from scipy.special import logsumexp

from tests.fits import assert_within_sds, fit, grid_summary, indicators, patients, row

FRAME = patients(seed=2, rows=150, sd=0.0)
KEYS = {
    "formula": "level ~ 1 + (1 | region)",
    "family": "gaussian",
    "priors": {"Intercept": "normal(0, 3)", "family.sd": "lognormal(0, 1)", "region.sd": "lognormal(-1, 1)"},
}
TOLERANCES = {"interpolation": 0.05, "laplace": 0.05, "asymmetric_gaussian": 0.4, "integration_free": 0.4}


@pytest.fixture(scope="module")
def truth():
    noise, spread, z = np.linspace(-0.7, 0.5, 200), np.linspace(-6, 2, 400), indicators(FRAME, "region")
    values, vectors = np.linalg.eigh(z @ z.T)
    y, one = vectors.T @ FRAME.level.to_numpy(), vectors.sum(axis=0)
    variances = np.exp(2 * noise)[:, None, None] + np.exp(2 * spread)[:, None] * np.maximum(values, 0)
    yy, oy, oo = ((a * b / variances).sum(axis=2) for a, b in ((y, y), (one, y), (one, one)))
    twice = oy**2 / (oo + 1 / 9) - yy - np.log(variances).sum(axis=2) - np.log(oo + 1 / 9)
    joint = (twice - noise[:, None] ** 2 - (spread + 1) ** 2) / 2
    return {
        "family.sd": grid_summary(np.exp(noise), logsumexp(joint, axis=1)),
        "region.sd": grid_summary(np.exp(spread), logsumexp(joint, axis=0)),
    }


@pytest.mark.parametrize("method", ["exact", "consensus"])
@pytest.mark.parametrize("strategy", TOLERANCES)
def test_a_strategy_matches_quadrature(truth, strategy, method):
    result = fit(FRAME, method, **KEYS, inference={"hyper_marginals": strategy})
    for name, expected in truth.items():
        assert_within_sds(row(result.hyper, name), expected, TOLERANCES[strategy])
    assert method == "exact" or result.summary["rounds"] <= 8
