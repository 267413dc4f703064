import json

import numpy as np
import pandas as pd
import pytest

import fedinla
from fedinla import InputError
from fedinla.backends.fitting import fit_in_process
from fedinla.cluster.connection import connected
from fedinla.release import missing, needed_by, own_features
from fedinla.study import Study
from tests.federation.processes import run
from tests.imputation.cohorts import STUDIES, TERMS, by_site, cohort, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::fedinla.FitWarning")

FEW = {"missing": "impute", "imputation": {"count": 3, "iterations": 2}}
FULL = cohort(1, rows=450)
GAPS = with_gaps(FULL, "case")
MIXED = {"formula": f"case ~ {TERMS} + (1 | site)", "family": "binomial"}


@pytest.fixture(scope="module")
def imputed():
    return fedinla.fit(MIXED, by_site(GAPS), **FEW)


def write(folder, keys, frame):
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
    (folder / "study.toml").write_text("\n".join([*lines, 'missing = "impute"', "[imputation]", "count = 3"]))
    for name, rows in by_site(frame).items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    return folder / "study.toml", {path.stem: path for path in sorted(folder.glob("*.csv"))}


def test_the_posterior_is_that_of_the_observed_data():
    """For jointly normal x and y the likelihood factors (Anderson, 1957), which gives the slope in closed form."""
    rng = np.random.default_rng(3)
    frame = cohort(3, rows=3000).assign(x=rng.normal(size=3000))
    frame["y"] = frame.x + rng.normal(size=3000)
    frame["x"] = frame.x.mask(rng.random(3000) < np.where(frame.y > 0, 0.7, 0.05))
    seen = frame.dropna()
    back = np.polyfit(seen.y, seen.x, 1)
    slope = back[0] * frame.y.var() / (np.var(seen.x - np.polyval(back, seen.y)) + back[0] ** 2 * frame.y.var())
    intercept = frame.y.mean() - slope * np.polyval(back, frame.y.mean())
    keys = {"formula": "y ~ x", "family": "gaussian"}
    fixed = fedinla.fit(keys, by_site(frame), missing="impute", imputation={"count": 10}).fixed
    assert (abs(fixed["mean"] - [intercept, slope]) < 0.8 * fixed.sd).all()
    assert abs(fedinla.fit(keys, by_site(frame)).fixed["mean"].iloc[0] - intercept) > 8 * fixed.sd.iloc[0]


def test_the_same_study_gives_the_same_result_and_another_seed_does_not():
    keys = STUDIES["binomial"] | FEW
    first = fedinla.fit(keys, by_site(GAPS)).fixed
    np.testing.assert_allclose(fedinla.fit(keys, by_site(GAPS), method="pooled").fixed, first, atol=1e-7)
    other = fedinla.fit(keys, by_site(GAPS), imputation=FEW["imputation"] | {"seed": 1}).fixed
    assert 1e-3 < (abs(other["mean"] - first["mean"]) / first.sd).max() < 1.5


def test_without_gaps_it_is_the_plain_fit():
    found = fedinla.fit(STUDIES["binomial"], by_site(FULL), **FEW)
    assert found.fixed.equals(fedinla.fit(STUDIES["binomial"], by_site(FULL)).fixed)
    assert "imputation" not in found.summary


def test_every_view_of_a_saved_result_agrees_with_its_table(imputed, tmp_path):
    imputed.save(tmp_path / "out")
    loaded = fedinla.load(tmp_path / "out")
    fixed, draws = loaded.fixed, loaded.sample(20_000, seed=1)
    assert fixed.equals(imputed.fixed)
    np.testing.assert_allclose(loaded.combine({"s": {"smoker": 1}}).iloc[0], fixed.loc["smoker"], atol=1e-3)
    np.testing.assert_allclose(draws[fixed.index].std(), fixed.sd, rtol=0.05)
    difference = loaded.marginal({"stage[III]": 1, "stage[II]": -1})
    assert difference.sd == pytest.approx((draws["stage[III]"] - draws["stage[II]"]).std(), rel=0.03)
    assert loaded.marginal("site.sd").quantile(0.975) == pytest.approx(loaded.hyper["q0.975"].iloc[0], rel=0.02)
    row = FULL.head(1).assign(crp=1.0, age=0.0, smoker=0.0, stage="I")
    np.testing.assert_allclose(loaded.predict(row, scale="link").iloc[0, :2], fixed.iloc[0, :2], atol=1e-3)
    counts = GAPS[["crp", "smoker", "stage"]].isna().sum()
    assert loaded.tables["imputed"]["values"].to_dict() == counts.to_dict()
    page = (tmp_path / "out" / "report.html").read_text()
    assert f"we imputed {counts.sum()} values" in page
    assert "Fraction of missing information" in page


def test_every_row_takes_part_and_the_fits_share_their_rounds(imputed):
    full = fedinla.fit(MIXED, by_site(FULL))
    assert (imputed.summary["rows"], imputed.summary["rows_left_out"]) == (len(FULL), 0)
    assert imputed.summary["rounds"] < 7 + 1.5 * full.summary["rounds"]
    assert imputed.rows["a"].index.equals(full.rows["a"].index)
    np.testing.assert_allclose(imputed.private["a"]["site"], full.private["a"]["site"], atol=0.15)


def test_derived_terms_follow_their_columns_and_stay_defined():
    rng = np.random.default_rng(0)
    frame = FULL.assign(low=rng.uniform(0, 10, len(FULL)))
    frame["high"] = (frame.low + frame.crp).mask(rng.random(len(FULL)) < 0.2)
    frame["age"] = frame.age.mask(rng.random(len(FULL)) < 0.2)
    found = fedinla.fit({"formula": "y ~ log(high - low) + I(age > 0)", "family": "gaussian"}, by_site(frame), **FEW)
    assert found.summary["imputation"]["values"].keys() == {"high", "age"}
    assert found.summary["rows"] > 0.99 * len(frame)
    assert (found.fixed["q0.025"].iloc[1:] > 0).all()


def test_rows_without_the_outcome_or_an_unlisted_column_stay_out():
    frame = GAPS.assign(case=GAPS.case.mask(GAPS.index < 10))
    options = {"count": 2, "columns": ["crp"]}
    found = fedinla.fit(STUDIES["binomial"], by_site(frame), missing="impute", imputation=options)
    kept = frame.dropna(subset=["case", "smoker", "stage"])
    assert found.summary["rows"] == len(kept)
    assert found.summary["imputation"]["values"] == {"crp": kept.crp.isna().sum()}
    assert any("not imputed" in warning for warning in found.summary["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        STUDIES["cox"],
        {"formula": "Surv(time, died) ~ log(crp) + tt(smoker) + strata(age > 0)", "family": "cox"},
        {"formula": "Surv(time / 3, time, died) ~ log(crp) + smoker", "family": "cox", "cuts": [0.3, 1]},
        {"formula": "Surv(time, died) ~ scale(crp) + factor(smoker)", "family": "weibull", "subset": "age > -1"},
        {"formula": "died ~ s(log(crp)) + smoker + offset(log(time))", "family": "poisson"},
        {"formula": "grade ~ ns(log(crp), df = 2) + stage", "family": "ordinal", "factors": {"grade": [0, 1, 2]}},
    ],
    ids=lambda keys: keys["formula"],
)
def test_other_models_come_near_the_fit_without_gaps(keys):
    full = FULL.assign(grade=np.digitize(FULL.y, [-0.5, 0.8]))
    found = fedinla.fit(keys, by_site(with_gaps(full, "died", share=0.1)), **FEW)
    expected = fedinla.fit(keys, by_site(full))
    assert found.summary["rows"] == expected.summary["rows"]
    assert (abs(found.fixed["mean"] - expected.fixed["mean"]) < 1.5 * expected.fixed.sd).all()


@pytest.mark.parametrize(("effect", "warned"), [(1.5, True), (0.1, False)])
def test_a_strong_effect_on_survival_of_an_imputed_column_is_warned_of(effect, warned):
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    frame = pd.DataFrame({"x": np.where(rng.random(400) < 0.4, np.nan, x), "t": rng.exponential(np.exp(-effect * x))})
    keys = {"formula": "Surv(t, e) ~ x + strata(site)", "family": "cox"}
    found = fedinla.fit(keys, {"a": frame[:200].assign(e=1), "b": frame[200:].assign(e=1)}, **FEW)
    assert any("'x' may be about" in warning for warning in found.summary["warnings"]) == warned


def test_an_interaction_with_an_imputed_column_is_warned_of():
    found = fedinla.fit({"formula": "case ~ age * smoker", "family": "binomial"}, by_site(GAPS), **FEW)
    assert any("'age:smoker' is biased towards none" in warning for warning in found.summary["warnings"])


def test_the_warning_about_rows_left_out_names_the_key_only_where_it_would_be_accepted():
    def advised(**keys):
        return 'missing = "impute"' in " ".join(
            fedinla.fit(STUDIES["binomial"], by_site(GAPS), **keys).summary["warnings"]
        )

    assert advised()
    assert not advised(robust=True)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"method": "consensus"}, "Use --method exact"),
        ({"method": "recursive"}, "Use --method exact"),
        ({"weights": "age"}, "cannot go with 'weights'"),
        ({"frequency": "died"}, "cannot go with 'frequency'"),
        ({"formula": "case ~ crp + (1 | site:stage)"}, "groups of 'site:stage'"),
        ({"formula": "case ~ crp + (crp | site)"}, "random slope of 'crp'"),
        ({"formula": "Surv(time, died) ~ crp + strata(site, stage)", "family": "cox"}, "strata of 'stage'"),
        ({"standardise": {"column": "age", "values": [50, 60]}}, r"cannot go with \[standardise\]"),
        ({"formula": "case ~ 1"}, "no covariate"),
        ({"imputation": {"columns": ["case"]}}, "'case', which cannot be imputed"),
        ({"missing": "omit"}, "applies only with"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(keys, words):
    with pytest.raises(InputError, match=words):
        fedinla.fit(STUDIES["binomial"], by_site(GAPS), **FEW | keys)


def test_a_site_that_never_has_a_column_is_told_what_to_do():
    frame = GAPS.assign(crp=GAPS.crp.mask(GAPS.site == "b"))
    with pytest.raises(InputError, match=r"Site 'b'.*'crp'.*own complete rows"):
        fedinla.fit(STUDIES["binomial"], by_site(frame), **FEW)


def test_an_older_site_is_known_to_lack_it():
    earlier = {word for word in own_features() if "imput" not in word and "missing" not in word}
    assert "missing = impute" in missing(needed_by(Study.from_keys(MIXED | FEW)), earlier)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [MIXED, STUDIES["cox"]], ids=["mixed", "strata"])
def test_masks_give_the_same_draws(tmp_path, keys):
    study, files = write(tmp_path, keys, GAPS)
    run("fedinla", "rehearse", study, *files.values(), "--out", tmp_path / "out", "--no-report")
    masked, plain = fedinla.load(tmp_path / "out"), fedinla.fit(study, files)
    assert masked.summary["secure_aggregation"]
    np.testing.assert_allclose(masked.fixed, plain.fixed, atol=1e-5)


@pytest.mark.slow
def test_dask_gives_the_same_draws(tmp_path):
    pytest.importorskip("distributed")
    study, files = write(tmp_path, MIXED, GAPS)
    with connected("local", sites=1) as client:
        found, private = fit_in_process(Study.read(study), files, "exact", print, scheduler=client.scheduler.address)
    plain = fedinla.fit(study, files)
    np.testing.assert_allclose(found.fixed.values, plain.fixed, atol=1e-8)
    np.testing.assert_allclose(private["a"].effects["site"].values, plain.private["a"]["site"], atol=1e-8)


@pytest.mark.slow
def test_check_and_a_consortium_leave_out_the_same_rare_patterns(tmp_path):
    frame = with_gaps(cohort(2, rows=1500), "y", columns=["crp"])
    frame.loc[frame.dropna().index[:2], "age"] = np.nan
    study, files = write(tmp_path, {"formula": "y ~ log(crp) + age", "family": "gaussian"}, frame)
    (tmp_path / "policy.toml").write_text("min_cell = 3")
    policy = "--policy", tmp_path / "policy.toml"
    checks = [json.loads(run("fedinla", "check", study, file, *policy, "--json").stdout) for file in files.values()]
    run("fedinla", "rehearse", study, *files.values(), *policy, "--out", tmp_path / "out", "--no-report")
    summary = fedinla.load(tmp_path / "out").summary
    assert sum(each["rows_used"] for each in checks) == summary["rows"] == len(frame) - 2
    assert summary["imputation"]["values"] == {"crp": frame.crp.isna().sum()}
    assert any("'crp' would be imputed" in note for note in checks[0]["notes"])


def test_table_1_has_every_row_and_only_the_observed_values():
    keys = {"formula": f"case ~ {TERMS}", "family": "binomial", "describe": {"columns": ["crp", "stage"]}}
    table = fedinla.fit(keys, by_site(GAPS), **FEW).tables["table1"]["All"]
    assert table["(rows)", "", "count"] == len(GAPS)
    assert table["crp", "", "missing"] == GAPS["crp"].isna().sum() > 0
    assert table["crp", "", "mean"] == pytest.approx(GAPS["crp"].mean())
    assert table["stage", "II", "count"] == (GAPS["stage"] == "II").sum()
