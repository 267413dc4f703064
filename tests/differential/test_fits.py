import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import fedinla
from fedinla.backends.cluster import DaskSites
from fedinla.cluster.connection import connected
from fedinla.methods import run
from fedinla.methods.noisy.counts import derivatives
from fedinla.methods.noisy.forecast import forecast
from fedinla.study import Study
from tests.differential.studies import (
    AREAS,
    EXPECTED,
    MODELS,
    TRUTH,
    keys_of,
    map_keys,
    people,
    seeded_fit,
    site_of,
    split,
    study_of,
)
from tests.fits import fit

FRAME = people(4000)


@pytest.mark.parametrize(
    "keys",
    [
        *MODELS.values(),
        {"formula": "died ~ 0 + arm + age", "family": "binomial", "subset": "years > 0.7"},
        {"formula": "visits ~ 0 + arm + offset(log(years / 1000))", "family": "poisson"},
        {"formula": "level ~ arm * scale(age, 60, 10) + I(years > 1) + offset(years)", "family": "gaussian"},
    ],
)
def test_with_little_noise_it_is_the_plain_posterior(keys):
    fits, plain = (
        [seeded_fit(study_of({"epsilon": 100}, **keys), FRAME, k) for k in range(3)],
        fit({"a": FRAME}, **keys),
    )
    assert all(each.fixed.names == plain.fixed.names and each.summary["warnings"] == [] for each in fits)
    *values, expected = (np.vstack([each.fixed.values, each.hyper.values]) for each in (*fits, plain))
    found = np.mean(values, axis=0)
    assert np.abs((found[:, 0] - expected[:, 0]) / expected[:, 1]).max() < 0.6
    assert found[:, 1] / expected[:, 1] == pytest.approx(1.04, abs=0.08)


def test_strong_effects_and_a_wide_range_still_give_the_plain_posterior():
    frame = people(9000)
    frame["died"] = 1 * (
        np.random.default_rng(2).logistic(size=9000) < (frame["age"] - 70) / 6 + 3 * (frame["arm"] == "old")
    )
    private = seeded_fit(study_of({"epsilon": 20}, **MODELS["binomial"], columns={"age": {"range": [0, 999]}}), frame)
    found, expected = private.fixed.values, fit({"a": frame}, **MODELS["binomial"]).fixed.values
    assert private.summary["warnings"] == [] and np.abs((found - expected)[:, 0] / expected[:, 1]).max() < 1.5


def skewed(rows=6000):
    """Correlated laboratory values, which fill a fiftieth of the ranges that are declared for them."""
    rng, frame = np.random.default_rng(3), people(rows)
    values = np.exp(0.4 * rng.standard_normal((rows, 1)) + 0.25 * rng.standard_normal((rows, 3)))
    frame[["u", "v", "w"]] = values
    frame["died"] = 1 * (rng.logistic(size=rows) < (frame["age"] - 80) / 15 + 0.3 * values[:, 0])
    keys = {"formula": "died ~ age + arm + u + v + w", "family": "binomial"}
    return frame, keys, {name: {"range": [0, 50]} for name in "uvw"}


def test_skewed_covariates_at_the_end_of_wide_ranges_cost_little_width():
    frame, keys, columns = skewed()
    plain = fit({"a": frame}, **keys).fixed.values[:, 1]
    widths = [seeded_fit(study_of(**keys, columns=columns), frame, k).fixed.values[:, 1] / plain for k in range(3)]
    assert np.median(widths, axis=0).max() < 1.6


def test_outlying_rows_make_no_other_interval_narrower_than_the_plain_one():
    frame, keys, columns = skewed()
    frame[["v", "w"]] *= np.where(np.random.default_rng(4).random((len(frame), 2)) < 0.01, 8, 1)
    private = seeded_fit(study_of({"epsilon": 20}, **keys, columns=columns), frame)
    assert (private.fixed.values[:, 1] / fit({"a": frame}, **keys).fixed.values[:, 1]).min() > 0.99


def test_a_persons_rows_are_kept_whatever_their_order():
    frame = FRAME.assign(id=FRAME["id"] // 5).sort_values("died")
    rows = site_of(study_of({"person": "id", "most_rows": 2}, **MODELS["binomial"]), frame).rows
    assert len(rows.y) == 1600 and rows.y.mean() == pytest.approx(frame["died"].mean(), abs=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("family", MODELS)
def test_the_intervals_allow_for_the_noise(family):
    sizes = {"rows": 1500, "mean": {"binomial": 0.43, "poisson": 1.0}.get(family, -0.3), "sd": 1.5}
    study = study_of({"epsilon": 1.5, "sizes": sizes}, **MODELS[family])
    results = [seeded_fit(study, people(1500, seed), seed) for seed in range(40)]
    means, sds = np.array([each.fixed.values[:, :2] for each in results]).T
    assert 0.8 < np.sqrt(np.mean(((means - TRUTH[:, None]) / sds) ** 2)) < 1.15
    stated = np.median([each.summary["privacy"]["width"] for each in results])
    true = np.median(sds.T / fit({"a": people(1500)}, **MODELS[family]).fixed.values[:, 1])
    assert true > 1.1 and (stated, forecast(study).width) == pytest.approx((true, true), rel=0.2)


@pytest.mark.parametrize(
    ("privacy", "frame", "warning"),
    [
        ({"epsilon": 0.02}, FRAME[:300], "noise has swamped"),
        ({}, FRAME.assign(arm="new"), "'arm[old]', so do not rely"),
        ({}, FRAME.assign(age=FRAME["age"] * 1.5), "outside its declared range"),
        ({"sizes": {"rows": 4000}}, FRAME.replace("old", "previous"), "rows took part, of the 4,000"),
        ({"epsilon": 50}, FRAME.assign(died=FRAME["died"] * (FRAME["arm"] == "new")), "did not reach the mode"),
        ({"epsilon": 100}, FRAME.assign(died=1 * (FRAME["age"] > 60)), "did not reach the mode"),
    ],
)
def test_a_fit_that_cannot_be_trusted_says_so(privacy, frame, warning):
    summary = seeded_fit(study_of(privacy, **MODELS["binomial"]), frame).summary
    assert any(warning in each for each in summary["warnings"])
    assert "reach" not in warning or not summary["converged"]


@pytest.mark.parametrize(
    ("count", "sd", "mean"), [(-7.3, 5, 0.2), (12.4, 5, 3), (3.1, 0.3, 8), (900, 40, 1000), (5, 60, 30)]
)
def test_the_likelihood_of_a_noisy_count_is_the_whole_sum(count, sd, mean):
    y, etas = np.arange(3000), np.log(mean) + np.linspace(-0.02, 0.02, 9)
    values = [logsumexp(stats.poisson.logpmf(y, np.exp(eta)) + stats.norm.logpdf(count, y, sd)) for eta in etas]
    expected = np.polynomial.polynomial.polyfit(etas - etas[4], values, 6)[:5] * [1, 1, 2, 6, 24]
    assert derivatives(np.array(count), sd, np.array(etas[4])) == pytest.approx(expected, rel=2e-3, abs=2e-3)


def test_with_little_noise_a_map_is_the_plain_one():
    counts = np.random.default_rng(1).poisson(EXPECTED * np.exp(0.4 * np.sin(np.arange(12) / 2)))
    keys = map_keys({"epsilon": 100}, formula="died ~ log(expected) + offset(log(expected))")
    private = seeded_fit(Study.from_keys(keys), pd.DataFrame({"area": np.repeat(AREAS, counts), "died": 1}))
    table = pd.DataFrame({"area": AREAS, "died": counts, "expected": EXPECTED})
    plain = fit({"a": table}, **{name: keys[name] for name in ("formula", "family", "effects")})
    found, expected = (np.vstack([r.fixed.values, r.hyper.values, r.effects["area"].values]) for r in (private, plain))
    assert np.abs((found - expected) / expected[:, 1:2]).max() < 0.1


def test_table_one_is_within_its_stated_noise():
    study = study_of(describe={"columns": ["age", "area"], "by": "arm"}, factors={"area": AREAS})
    table = pd.DataFrame(seeded_fit(study, FRAME).tables["table1"].records()).set_index(
        ["variable", "level", "statistic"]
    )
    scores = []
    for group, rows in {"All": FRAME, **{f"arm={arm}": rows for arm, rows in FRAME.groupby("arm")}}.items():
        truth = {("(rows)", "", "count"): len(rows), ("age", "", "mean"): rows["age"].mean()}
        for area, count in rows["area"].value_counts().items():
            truth |= {("area", area, "count"): count, ("area", area, "percent"): 100 * count / len(rows)}
        scores += [(table[group][k] - v) / table[group][*k[:2], f"{k[2]}_noise_sd"] for k, v in truth.items()]
    assert np.abs(scores).max() < 3.5 and 0.7 < np.std(scores) < 1.3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fedinla.FitWarning")
@pytest.mark.parametrize(
    "keys",
    [
        keys_of(formula="level ~ poly(age, 2, raw = TRUE) + arm", family="gaussian", describe={"columns": ["arm"]}),
        map_keys(),
        keys_of(describe={"columns": ["age"], "by": "site"}),
    ],
)
def test_from_python_the_result_states_its_guarantee_and_loads(keys, tmp_path):
    fedinla.fit(keys, split(FRAME)).save(tmp_path / "out")
    loaded = fedinla.load(tmp_path / "out")
    for text in (str(loaded), (tmp_path / "out" / "report.html").read_text()):
        text = " ".join(text.split())
        assert "ε = 1 and δ = 1e-06" in text and "no ledger" in text and ("times as wide" in text) == ("family" in keys)
        assert ("outlying covariates" in text) == (keys.get("family") == "gaussian")
    assert not (tmp_path / "out" / "sites").exists() and not (tmp_path / "out" / "flow.csv").exists()
    if "family" in keys:
        assert (loaded.predict(FRAME[:5].assign(expected=1.0))["sd"] > 0).all()


@pytest.mark.slow
def test_on_dask():
    """True noise, of which the limit is over 7 sds."""
    pytest.importorskip("distributed")
    study = study_of({"epsilon": 20}, **MODELS["binomial"])
    with connected("local", sites=1) as client:
        sites = DaskSites(client, study, {name: {name: rows} for name, rows in split(FRAME).items()})
        found = run(study, sites, "exact", lambda text: None).fixed.values
    plain = fit({"a": FRAME}, **MODELS["binomial"]).fixed.values
    assert np.abs((found[:, 0] - plain[:, 0]) / plain[:, 1]).max() < 1.5
