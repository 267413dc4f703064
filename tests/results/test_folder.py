import csv
import json
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fedinla
from fedinla.results import Estimates, read_result, result_from_bytes, result_to_bytes, write_result
from fedinla.results.spreadsheet import file_name

FORMAT_1 = Path(__file__).parent / "fixtures" / "format-1"
FORMAT_2 = FORMAT_1.with_name("format-2")
# A weighted Cox model with tt(x) and automatic cuts at s0 and s1, beside an ordered response at s2.
ROBUST = FORMAT_1.with_name("cuts-robust-ordinal")
LABELS = ("=1+1", "+cmd", "-2+3", "@SUM(A1)", "'quoted", "\t=1", 'a,"b"\nc', "-1.5", "plain")


def table(path):
    return pd.read_csv(path, index_col="name", dtype={"name": str})


def test_a_stored_result_of_format_1_loads_whole():
    posterior = fedinla.load(FORMAT_1)
    for name, frame in (
        ("fixed", posterior.fixed),
        ("hyper", posterior.hyper),
        ("effects/trend", posterior.effects["trend"]),
    ):
        pd.testing.assert_frame_equal(frame, table(FORMAT_1 / f"{name}.csv"), rtol=1e-12)
    pd.testing.assert_frame_equal(posterior.private["north"]["site"], table(FORMAT_1 / "sites/north/effects/site.csv"))
    np.testing.assert_allclose(
        posterior.rows["north"], pd.read_csv(FORMAT_1 / "sites/north/rows.csv", index_col=0), 1e-6
    )
    stored = json.loads((FORMAT_1 / "summary.json").read_text())
    assert posterior.summary == {key: value for key, value in stored.items() if key not in ("format", "files")}


def test_a_stored_result_of_format_1_predicts_and_draws_its_report(tmp_path):
    posterior, fixed, trend = (
        fedinla.load(FORMAT_1),
        table(FORMAT_1 / "fixed.csv"),
        table(FORMAT_1 / "effects/trend.csv"),
    )
    found = posterior.predict(pd.DataFrame({"x": [2], "arm": ["b"], "t": [3], "v": [np.e]}), scale="link")
    assert found["mean"].item() == pytest.approx(fixed["mean"] @ [1, 2, 1, 0] + trend.loc["3", "mean"] + 1)
    # The sds in the tables were computed at the time, and these are from the stored curvature and today's prior.
    rebuilt = posterior.combine({name: {name: 1} for name in (*fixed.index, "trend[1]")})
    np.testing.assert_allclose(rebuilt, [*fixed.to_numpy(), trend.loc["1"]], atol=1e-7)
    posterior.save(tmp_path / "again")
    assert "Effect: trend" in (tmp_path / "again/report.html").read_text(encoding="utf-8")


def test_a_stored_result_of_format_3_rebuilds_its_sparse_layout():
    folder = FORMAT_1.with_name("format-3")
    posterior, area = fedinla.load(folder), table(folder / "effects" / "area.csv")
    assert posterior._model.anonymous and posterior._model.plan.crossed
    rebuilt = posterior.combine({name: {f"area[{name}]": 1} for name in area.index.astype(str)})
    np.testing.assert_allclose(rebuilt, area, atol=0.02 * area.sd.min())
    rows = pd.DataFrame({"area": [1, 40], "hospital": [0, 3], "x": [0.5, -1]})
    found = posterior.predict(rows, private=True, site="s0")
    np.testing.assert_allclose(found, pd.read_csv(folder.with_name("format-3-predictions.csv")), rtol=1e-5)


def test_a_stored_result_of_format_2_keeps_its_priors_and_predictions():
    posterior, fixed = fedinla.load(FORMAT_2), table(FORMAT_2 / "fixed.csv")
    rebuilt = posterior.combine({name: {name: 1} for name in fixed.index})
    np.testing.assert_allclose(rebuilt, fixed, rtol=1e-5)
    found = posterior.predict(pd.DataFrame({"arm": ["a", "b"], "year": [2008, 2014], "region": [1, 2]}))
    np.testing.assert_allclose(found, pd.read_csv(FORMAT_2.with_name("format-2-predictions.csv")), rtol=1e-5)
    assert posterior._model.priors == posterior.summary["priors"]


def test_a_stored_result_keeps_its_automatic_cuts_robust_covariance_and_thresholds():
    posterior, fixed = fedinla.load(ROBUST), table(ROBUST / "fixed.csv")
    pd.testing.assert_frame_equal(posterior.fixed, fixed, rtol=1e-12)
    rebuilt = posterior.combine({name: {name: 1} for name in ("x", "tt(x)")})
    np.testing.assert_allclose(rebuilt, fixed.loc[rebuilt.index], atol=1e-5)
    new = pd.DataFrame({"x": [-1, 1.5], "time": [0.2, 1.2]})
    found = np.vstack([posterior.predict(new, site=site) for site in ("s0", "s2")])
    np.testing.assert_allclose(found, pd.read_csv(f"{ROBUST}-predictions.csv"), rtol=1e-5)


@pytest.mark.parametrize("folder", [FORMAT_1, FORMAT_2, ROBUST])
def test_bytes_round_trip_exactly(folder):
    content = result_to_bytes(read_result(folder))
    assert result_to_bytes(result_from_bytes(content)) == content


def test_a_newer_or_damaged_archive_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "posterior.npz", "w") as archive:
        archive.writestr("header.json", '{"format": 99}')
    with pytest.raises(fedinla.InputError, match="format 99, from a later release"):
        fedinla.load(tmp_path)
    (tmp_path / "posterior.npz").write_bytes((FORMAT_1 / "posterior.npz").read_bytes()[:3000])
    with pytest.raises(fedinla.InputError, match="is damaged"):
        fedinla.load(tmp_path)


def test_labels_are_no_formulas_in_a_spreadsheet_and_load_back_unchanged(tmp_path):
    result = replace(read_result(FORMAT_1), effects={"../odd": Estimates(LABELS, np.ones((len(LABELS), 5)))})
    write_result(result, tmp_path / "out")
    with (tmp_path / "out/effects" / f"{file_name('../odd')}.csv").open(newline="") as file:
        cells = [row[0] for row in csv.reader(file)][1:]
    assert cells == [*(f"'{label}" for label in LABELS[:6]), *LABELS[6:]]
    assert tuple(fedinla.load(tmp_path / "out").effects["../odd"].index) == LABELS
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_saving_replaces_an_earlier_result_but_no_file_of_the_users(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path / "out")
    (tmp_path / "out/notes.txt").write_text("mine")
    write_result(read_result(FORMAT_1), tmp_path / "out")
    assert (tmp_path / "out/notes.txt").read_text() == "mine" and not (tmp_path / "out/sites").exists()
    with pytest.raises(fedinla.InputError, match="no fedinla result"):
        fedinla.load(FORMAT_1).save(tmp_path)
