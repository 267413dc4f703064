"""The correction of Laplace's method for shared effects and crossed private ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

from tests.fits import distance, fit, patients

PLAIN = {"approximation": "laplace"}


def small_groups(family):
    rng, group = np.random.default_rng(3), np.repeat(np.arange(120), 3)
    eta = -1 + 1.5 * rng.normal(size=120)[group]
    y = rng.binomial(1, expit(eta)) if family == "binomial" else rng.poisson(np.exp(eta - 0.5))
    return pd.DataFrame({"site": np.array(list("abc"))[group % 3], "g": group, "y": y})


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_shared_groups_come_close_to_the_quadrature_of_private_ones(family):
    frame = small_groups(family)
    truth = fit(frame, formula="y ~ (1 | site:g)", family=family)
    corrected = fit(frame, formula="y ~ (1 | g)", family=family)
    plain = fit(frame, formula="y ~ (1 | g)", family=family, inference=PLAIN)

    def errors(result):
        evidence = result.summary["log_marginal_likelihood"] - truth.summary["log_marginal_likelihood"]
        return abs(result.hyper.values[0, 3] - truth.hyper.values[0, 3]) / truth.hyper.values[0, 1], abs(evidence)

    assert errors(corrected)[0] < 0.08 < 0.2 < errors(plain)[0]
    assert errors(corrected)[1] < errors(plain)[1] / 3
    assert corrected.summary["diagnostics"]["second_order_moved_sd"] == pytest.approx(errors(plain)[0], abs=0.15)
    assert plain.summary["diagnostics"]["second_order_moved_sd"] is None


def test_the_evidence_of_crossed_private_effects_against_brute_force():
    """Twelve sites, each with two raters crossed with two items, and sds that the priors pin to 1."""
    rng = np.random.default_rng(4)
    site, rater, item, _ = np.indices((12, 2, 2, 2)).reshape(4, -1)
    eta = rng.normal(size=(12, 2))[site, rater] + rng.normal(size=(12, 2))[site, item]
    frame = pd.DataFrame({"site": [f"s{k}" for k in site], "r": rater, "i": item, "y": rng.binomial(1, expit(eta))})
    priors = {"Intercept": "normal(0, 0.001)", "site:r.sd": "lognormal(0, 0.002)", "site:i.sd": "lognormal(0, 0.002)"}
    keys = {"formula": "y ~ (1 | site:r) + (1 | site:i)", "family": "binomial", "priors": priors}

    axis = np.linspace(-5, 5, 17)
    effects = np.stack(np.meshgrid(*[axis] * 4)).reshape(4, -1)
    log_prior = stats.norm.logpdf(effects).sum(axis=0) + 4 * np.log(axis[1] - axis[0])
    on_grid = effects[rater[:8]] + effects[2 + item[:8]]
    by_site = frame.y.to_numpy().reshape(12, 8) @ on_grid - np.logaddexp(0, on_grid).sum(axis=0)
    truth = logsumexp(by_site + log_prior, axis=1).sum()

    corrected, plain = fit(frame, **keys), fit(frame, **keys, inference=PLAIN)
    error = plain.summary["log_marginal_likelihood"] - truth
    assert error < -0.4
    assert abs(corrected.summary["log_marginal_likelihood"] - truth) < -error / 4
    assert "second-order" in corrected.summary["diagnostics"]["private_effects_integrated"]


@pytest.mark.parametrize("terms", ["(1 + x || region) + (1 | doctor)", "(1 | site:ward) + (1 | site:doctor)"])
def test_the_correction_does_not_depend_on_the_split(terms):
    frame, keys = patients(rows=120, sd=1.2), {"formula": f"ill ~ x + {terms}", "family": "binomial"}
    split = fit(frame, **keys)
    assert split.summary["diagnostics"]["second_order_moved_sd"] > 0.03
    assert distance(split, fit(frame, "pooled", **keys)) < 1e-6


def test_a_large_group_sd_is_not_taken_for_separation():
    rng, group = np.random.default_rng(3), np.repeat(np.arange(400), 2)
    x = rng.integers(2, size=400)[group]
    y = rng.binomial(1, expit(4 - 7 * x + 5 * rng.normal(size=400)[group]))
    frame = pd.DataFrame({"site": "a", "g": group, "x": x, "y": y})
    priors = {"Intercept": "normal(0, 100)", "x": "normal(0, 10)", "site:g.sd": "pc(8, 0.05)"}
    result = fit(frame, formula="y ~ x + (1 | site:g)", family="binomial", priors=priors)
    assert not [warning for warning in result.summary["warnings"] if "Separation" in warning]
