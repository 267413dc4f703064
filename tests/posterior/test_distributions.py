"""Marginals, linear combinations, exceedance and draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import fedinla
from tests.posterior import studies
from tests.posterior.test_prediction import LEVELS, QUANTILES, gaussian_posterior


def every_table(posterior):
    effects = [table.rename(f"{name}[{{}}]".format) for name, table in posterior.effects.items()]
    return pd.concat([posterior.fixed, posterior.hyper, *effects])


def test_a_contrast_has_its_closed_form():
    frame = studies.rows()
    design = np.column_stack([np.ones(len(frame)), frame.x, frame.arm == "b", frame.arm == "c"])
    mean, covariance = gaussian_posterior(design, studies.PRIOR_SD**2 * np.eye(4))
    weights = np.array([0, 2, 1, -1])
    truth = stats.norm(weights @ mean, np.sqrt(weights @ covariance @ weights))
    found, at = studies.regression().marginal({"x": 2, "arm[b]": 1, "arm[c]": -1}), truth.ppf([0.01, 0.4, 0.9])
    np.testing.assert_allclose([found.mean, found.sd], [truth.mean(), truth.std()], rtol=1e-6)
    np.testing.assert_allclose([found.pdf(at), found.cdf(at)], [truth.pdf(at), truth.cdf(at)], rtol=1e-3)
    assert found.quantile(0.4) == pytest.approx(at[1], abs=1e-4)
    draws = studies.regression().sample(20_000, seed=0)
    scales = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    np.testing.assert_allclose(draws.cov() / scales, covariance / scales, atol=0.03)


def test_a_combination_of_one_node_is_its_row_of_the_tables():
    posterior = studies.counts()
    table = every_table(posterior).drop(posterior.hyper.index)
    np.testing.assert_allclose(posterior.combine({name: {name: 1} for name in table.index}), table, atol=1e-7)
    mirrored = posterior.combine({"negated": {"arm[b]": -2}})[QUANTILES].to_numpy()[0]
    np.testing.assert_allclose(mirrored, -2 * table.loc["arm[b]", QUANTILES[::-1]], atol=1e-6)


def test_a_walk_sums_to_zero_in_combinations_and_in_every_draw():
    posterior, nodes = studies.counts(), [f"trend[{t}]" for t in range(1, 6)]
    np.testing.assert_allclose(posterior.combine({"sum": dict.fromkeys(nodes, 1)}), 0, atol=1e-6)
    np.testing.assert_allclose(posterior.sample(50, seed=0)[nodes].sum(axis=1), 0, atol=1e-12)


@pytest.mark.parametrize("name", ["arm[b]", "site.sd", "trend[2]"])
def test_a_marginal_integrates_to_its_row(name):
    marginal, row = studies.counts().marginal(name), every_table(studies.counts()).loc[name]
    grid = np.linspace(*marginal.quantile([1e-6, 1 - 1e-6]), 4001)
    assert integrate.trapezoid(grid * marginal.pdf(grid), grid) == pytest.approx(row["mean"], abs=0.003 * row["sd"])
    np.testing.assert_allclose(marginal.cdf(row[QUANTILES].to_numpy()), LEVELS, atol=5e-4)
    assert studies.counts().exceedance(name, row["q0.975"]).item() == pytest.approx(0.025, abs=5e-4)


def test_draws_reproduce_the_tables_and_the_exceedance_of_an_effect():
    posterior = studies.counts()
    draws, table = posterior.sample(40_000, seed=3), every_table(posterior)
    assert list(draws) == list(table.index)
    np.testing.assert_allclose((draws <= table["q0.025"]).mean(), 0.025, atol=0.004)
    np.testing.assert_allclose((draws <= table["q0.5"]).mean(), 0.5, atol=0.012)
    np.testing.assert_allclose((draws <= table["q0.975"]).mean(), 0.975, atol=0.004)
    np.testing.assert_allclose(
        posterior.exceedance("trend", 0.1), (draws.filter(like="trend[") > 0.1).mean(), atol=0.012
    )
    assert draws["site.sd"].nunique() == len(draws)


def test_drawn_effects_grow_with_their_drawn_sd():
    draws = studies.mixed().sample(4_000, seed=1)
    assert stats.spearmanr(draws["g.sd"], draws.filter(like="g[").pow(2).mean(axis=1)).statistic > 0.4


def test_a_seed_fixes_the_draws_and_arviz_gets_the_same():
    posterior = studies.counts()
    draws = posterior.sample(30, seed=5)
    assert draws.equals(posterior.sample(30, seed=5)) and not draws.equals(posterior.sample(30, seed=6))
    data = posterior.to_arviz(30, seed=5).posterior
    np.testing.assert_array_equal(data["trend"].sel(trend_level="2")[0], draws["trend[2]"])
    np.testing.assert_array_equal(data["site.sd"][0], draws["site.sd"])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda p: p.marginal("arm[B]"), r"Did you mean 'arm\[b\]'"),
        (lambda p: p.marginal("trend"), r"whole effect.*'trend\[1\]'"),
        (lambda p: p.marginal("site[s0]"), "is private"),
        (lambda p: p.marginal({"site.sd": 1}), "is a hyperparameter"),
        (lambda p: p.marginal({"x": np.nan}), "finite number"),
        (lambda p: p.marginal("x").quantile(95), "below 1"),
        (lambda p: p.combine({"x": 1}), "maps names to weights"),
        (lambda p: p.sample(0), "number of draws"),
        (lambda p: p.plot("trnd"), "Did you mean 'trend'"),
    ],
)
def test_a_question_that_has_no_answer_says_why(ask, message):
    with pytest.raises(fedinla.InputError, match=message):
        ask(studies.counts())
