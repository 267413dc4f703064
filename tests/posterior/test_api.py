import copy
import json
import tomllib
from importlib.resources import files
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from matplotlib import pyplot
from pandas.testing import assert_frame_equal

import fedinla
from fedinla.schema import study_schema
from fedinla.study import Study
from tests.posterior import studies
from tests.posterior.studies import by_site, rows

KEYS = {"formula": "y ~ x", "family": "gaussian", "variance": "v"}
ROOT = Path(__file__).parents[2]


def test_every_way_to_give_a_study_and_data_is_the_same_fit(tmp_path):
    data, lines = by_site(rows()), []
    data["s0"].to_csv(tmp_path / "first.csv", index=False)
    (tmp_path / "study.toml").write_text('formula = "y ~ 1"\nfamily = "gaussian"\nvariance = "v"\n')
    expected = fedinla.fit(KEYS, data, progress=lines.append).fixed
    for posterior in (
        fedinla.fit(data=data, **KEYS),
        fedinla.fit(data | {"s0": str(tmp_path / "first.csv")}, **KEYS),
        fedinla.fit(tmp_path / "study.toml", data, formula="y ~ x"),
        fedinla.fit(KEYS, data, method="pooled"),
    ):
        assert_frame_equal(posterior.fixed, expected)
    assert any("Rows: 150;" in line for line in lines)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fedinla.fit(KEYS, rows()), "Give the data by site"),
        (lambda: fedinla.fit("y ~ x", by_site(rows())), "formula="),
        (lambda: fedinla.fit(KEYS, by_site(rows()), famly="poisson"), "Did you mean 'family'"),
        (lambda: fedinla.fit(KEYS, {"a": [1, 2]}), "path or a pandas DataFrame"),
        (lambda: fedinla.fit(KEYS, {1: rows(), "1": rows()}), "name of its own"),
        (lambda: fedinla.load("no such folder"), "not a fedinla result"),
        (lambda: fedinla.update(studies.regression(), {"more": rows()}), "recursive"),
    ],
)
def test_misuse_is_an_input_error_with_the_remedy(call, message):
    with pytest.raises(fedinla.InputError, match=message):
        call()


def test_doubts_are_warnings_that_point_at_the_caller():
    with pytest.warns(fedinla.FitWarning, match="1 of 150 rows") as caught:
        fedinla.fit(KEYS, by_site(rows().assign(x=rows().x.shift())))
    assert caught[0].filename == __file__


def test_a_saved_or_copied_posterior_answers_as_before(tmp_path):
    posterior = studies.counts()
    expected = posterior.predict(rows(), new=True)
    posterior.save(tmp_path / "result")
    for again in (fedinla.load(tmp_path / "result"), copy.deepcopy(posterior)):
        assert_frame_equal(again.predict(rows(), new=True), expected)
        assert_frame_equal(again.private["s1"]["site"], posterior.private["s1"]["site"])
        assert again.rows["s2"]["log_cpo"].notna().sum() == 50
        assert again.summary == posterior.summary
    table = posterior.fixed
    table.iloc[0, 0] = 99
    assert posterior.fixed.iloc[0, 0] != 99


def test_an_update_of_a_stored_gaussian_result_is_the_fit_to_all_rows(tmp_path):
    data, keys = by_site(rows()), KEYS | {"priors": studies.PRIORS}
    fedinla.fit(keys, {"s0": data["s0"]}, method="recursive").save(tmp_path / "first", report=False)
    updated = fedinla.update(tmp_path / "first", {name: data[name] for name in ("s1", "s2")})
    np.testing.assert_allclose(updated.predict(rows()), fedinla.fit(keys, data).predict(rows()), atol=1e-6)
    assert set(updated.rows) == set(data)


def test_compare_ranks_by_waic_and_warns_of_different_rows():
    table = fedinla.compare({"plain": studies.regression(), "mixed": studies.mixed()})
    waics = sorted(each.summary["criteria"]["waic"] for each in (studies.regression(), studies.mixed()))
    assert list(table["waic"]) == waics and list(table["waic_difference"]) == [0, waics[1] - waics[0]]
    assert table.loc["mixed", "log_marginal_likelihood"] == studies.mixed().summary["log_marginal_likelihood"]
    with pytest.warns(fedinla.FitWarning, match="cannot be compared"):
        fedinla.compare({"y": studies.regression(), "count": studies.counts()})


def test_plots_show_the_tables():
    posterior = studies.mixed()
    line = posterior.plot("trend").axes[0].lines[0]
    np.testing.assert_allclose(line.get_xydata(), np.column_stack([range(1, 6), posterior.effects["trend"]["q0.5"]]))
    np.testing.assert_allclose(posterior.plot("g").axes[0].lines[1].get_xdata(), posterior.effects["g"]["q0.5"])
    assert len(posterior.plot("hyper").axes) == 3
    figure = studies.field().plot("field")
    assert sum(len(axes.images) for axes in figure.axes) == 2
    figure.canvas.draw()
    pyplot.close("all")


def test_the_shipped_schema_is_current():
    shipped = json.loads((files("fedinla") / "study.schema.json").read_text(encoding="utf-8"))
    assert shipped == study_schema(), "Run: python -m fedinla.schema > common/fedinla/study.schema.json"
    jsonschema.Draft202012Validator.check_schema(shipped)


BY_HAND = """
formula = "y ~ dose + (1 | site)"
family = "poisson"
factors.dose = [0, 1.5, "high"]
priors.site.sd = "pc(1, 0.01)"
effects.a = { model = "besag", index = "area", graph = "maps/areas.graph" }
effects.b = { model = "bym2", index = "area", graph = { geojson = "areas.geojson", id = "code" } }
effects.c = { model = "matern", coordinates = ["e", "n"], mesh = { vertices = "v.csv", triangles = "t.csv" } }
effects.d = { model = "matern", coordinates = ["e", "n"], mesh = { box = [0, 0, 1, 1], max_edge = 0.5 } }
effects.e = { model = "iid", index = "k", levels = [1, 2], over = { model = "ar1", index = "t", range = [1, 9] } }
effects.f = { model = "matern", coordinates = ["e", "n"], mesh = { boundary = "b.csv", max_edge = 1, margin = 2 } }
variants.lab = { sites = ["north"], family = "binomial" }
"""


def test_the_schema_accepts_studies_as_people_write_them_and_as_they_travel():
    written = [path for folder in ("client", "examples") for path in (ROOT / folder).rglob("study.toml")]
    assert written
    for text in (BY_HAND, *(path.read_text(encoding="utf-8") for path in written)):
        jsonschema.validate(tomllib.loads(text), study_schema())
    travelling = Study.to_json(studies.field()._result.study)
    jsonschema.validate(json.loads(travelling), study_schema())


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("poisson", "poison"), ("besag", "bsag"), ("max_edge", "edge"), ("factors", "factor"), ("pc(1, 0.01)", "pc")],
)
def test_the_schema_rejects_a_misspelling(right, wrong):
    assert not jsonschema.Draft202012Validator(study_schema()).is_valid(tomllib.loads(BY_HAND.replace(right, wrong)))
