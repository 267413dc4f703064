"""However the rows are split, spelt or scaled, the posterior is the pooled one."""

import numpy as np
import pandas as pd
import pytest

from tests.fits import by_site, distance, fit, patients, row

TREND = {"trend": {"model": "rw2", "index": "region", "range": [1, 8]}}
MODELS = {
    "gaussian": {"formula": "level ~ x * arm + (1 + x | site) + (1 | region)", "family": "gaussian"},
    "known variances": {"formula": "level ~ x + (1 | site/ward)", "family": "gaussian", "variance": "var"},
    "binomial": {"formula": "ill ~ x + (1 | site/ward)", "family": "binomial"},
    "crossed": {"formula": "count ~ x + (1 | site:ward) + (1 | site:doctor)", "family": "poisson"},
    "slopes": {"formula": "ill ~ x + (1 + x || site:ward)", "family": "binomial"},
    "shared slopes": {"formula": "count ~ x + (1 + x | region)", "family": "poisson"},
    "negative binomial": {"formula": "clumped ~ x + (1 | site:ward)", "family": "negative_binomial"},
    "gamma": {"formula": "cost ~ x + (1 | site:ward)", "family": "gamma", "effects": TREND},
    "zero-inflated": {"formula": "sparse ~ x + (1 | site:ward)", "family": "zero_inflated_poisson"},
    "beta": {"formula": "share ~ x + (1 | region)", "family": "beta"},
    "weibull": {"formula": "time ~ x + (1 | site)", "family": "weibull", "event": "died"},
    "cox": {"formula": "time ~ x + (1 | site:ward)", "family": "cox", "event": "died", "cuts": [0.3, 0.6, 1]},
    "no hyperparameter": {"formula": "ill ~ x + arm + site", "family": "binomial"},
    "no intercept": {"formula": "level ~ 0 + (1 | region)", "family": "gaussian"},
    "noise by site": {"formula": "level ~ x", "family": "gaussian", "per_site": ["family.sd"]},
    "plain": {
        "formula": "ill ~ x + (1 + x | site:ward)",
        "family": "binomial",
        "inference": {"approximation": "laplace"},
    },
    "sites that differ": {
        "formula": "count ~ x + (1 | site:ward)",
        "family": "poisson",
        "effects": {"trend": TREND["trend"] | {"sites": ["s0", "s2"]}},
        "variants": {"survey": {"sites": ["s2"], "formula": "ill ~ x + arm", "family": "binomial_cloglog"}},
    },
}


@pytest.mark.parametrize("name", MODELS)
def test_split_equals_pooled_within_forty_rounds(name):
    frame = patients(rows=150)
    split, pooled = fit(frame, **MODELS[name]), fit(frame, "pooled", **MODELS[name])
    assert split.summary["converged"]
    assert split.summary["diagnostics"]["design_covers_posterior"]
    assert split.summary["rounds"] <= 40
    assert distance(split, pooled) < 1e-5
    assert split.summary["log_marginal_likelihood"] == pytest.approx(pooled.summary["log_marginal_likelihood"])
    assert split.summary["criteria"] == pytest.approx(pooled.summary["criteria"], rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_any_split_of_the_groups_gives_one_posterior(seed):
    rng = np.random.default_rng(seed)
    frame = patients(seed, sd=1.5).assign(group=lambda rows: rows.groupby(["site", "ward"]).ngroup())
    keys = {"formula": "ill ~ x + arm + (1 | site:group)", "family": "binomial"}
    moved = frame.assign(site=rng.choice(list("abcde"), 18)[frame.group]).sample(frac=1, random_state=seed)
    assert distance(fit(moved, **keys), fit(frame.assign(site="all"), **keys)) < 1e-5


def test_ordinary_gaps_at_a_site_give_the_result_of_the_complete_rows():
    frame = patients().drop(columns="site")
    lacks_level, constant, no_events = (
        frame[:60].query("arm != 'a'"),
        frame[60:120].assign(x=1.5),
        frame[120:150].assign(ill=0),
    )
    gappy = frame[151:].copy()
    gappy.loc[gappy.index[:7], "x"] = np.nan
    gappy.loc[gappy.index[5:9], "arm"] = None
    frames = {"a": lacks_level, "b": constant[constant.columns[::-1]], "c": no_events, "d": frame[150:151], "e": gappy}
    for formula in ("ill ~ x * arm + (1 | region)", "ill ~ I(x^2) + exp(x / 2):arm"):
        split = fit(frames, formula=formula, family="binomial")
        whole = fit({"all": pd.concat(frames.values()).dropna()}, formula=formula, family="binomial")
        assert distance(split, whole) < 1e-6
        assert (split.summary["rows"], split.summary["rows_left_out"]) == (whole.summary["rows"], 9)


@pytest.mark.parametrize(("factor", "origin"), [(1e6, 0.0), (1e-6, 0.0), (1.8, 1e7)])
def test_default_priors_make_units_irrelevant(factor, origin):
    frame, keys = patients(), {"formula": "level ~ x + arm + (1 | site:ward) + (1 | region)", "family": "gaussian"}
    plain = fit(frame, **keys)
    scaled = fit(frame.assign(level=origin + factor * frame.level, x=origin + frame.x / factor), **keys)
    np.testing.assert_allclose(row(scaled.fixed, "x") / factor**2, row(plain.fixed, "x"), rtol=1e-4)
    np.testing.assert_allclose(row(scaled.fixed, "arm[b]") / factor, row(plain.fixed, "arm[b]"), rtol=1e-4)
    np.testing.assert_allclose(scaled.hyper.values / factor, plain.hyper.values, rtol=1e-3)


def test_the_units_of_a_random_slope_are_irrelevant():
    frame, keys = patients(), {"formula": "count ~ x + (0 + x | site) + (0 + x | region)", "family": "poisson"}
    plain, scaled = fit(frame, **keys), fit(frame.assign(x=1e8 * frame.x), **keys)
    np.testing.assert_allclose(1e8 * scaled.hyper.values, plain.hyper.values, rtol=1e-4)


@pytest.mark.parametrize("backend", ["scipy", "dense"])
def test_every_solver_gives_the_same_posterior(backend, monkeypatch):
    frames, keys = by_site(patients()), {"formula": "count ~ x + (1 | doctor)", "family": "poisson", "effects": TREND}
    default = fit(frames, **keys)
    monkeypatch.setenv("FEDINLA_SOLVER", backend)
    forced = fit(frames, **keys)
    assert forced.summary["solver"] == backend
    assert distance(forced, default) < 1e-5
