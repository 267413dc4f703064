"""`fedinla init` and `fedinla check`."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

from tests.posterior.studies import rows

MAP = '[effects.area]\nmodel = "besag"\nindex = "t"\ngraph = "areas.graph"\n'
MESH = '[effects.f]\nmodel = "matern"\ncoordinates = ["east", "x"]\nmesh = { box = [0, 0, 1, 1], max_edge = 1 }\n'


def study(folder, formula, more=""):
    (folder / "study.toml").write_text(f'formula = "{formula}"\nfamily = "poisson"\n{more}')
    (folder / "areas.graph").write_text("3\n1 1 2\n2 2 1 3\n3 1 2\n")


def test_check_shows_how_a_file_was_read_and_which_rows_are_left_out(run, folder):
    frame = rows().rename(columns={"x": " X"})
    frame.loc[[3, 7], " X"] = np.nan
    frame.to_csv("north.csv", sep=";", decimal=",", index=False)
    code, out, _ = run("check study.toml north.csv")
    assert code == 0 and "semicolons" in out and "'X' is read as 'x'" in out
    assert "148 rows used, 2 left out" in out and "'x' is missing on line 5, 9." in out
    assert f"a ({(frame.arm == 'a').sum()})" in out and "The default policy allows" in out
    facts = json.loads(run("check study.toml north.csv --json").out)
    assert facts["ok"] and facts["left_out"] == {"x": [5, 9]}
    assert [column["kind"] for column in facts["columns"]] == ["numbers", "numbers", "labels"]
    assert run("check study.toml north.csv --quiet") == (0, "", "")


@pytest.mark.parametrize(
    ("formula", "more", "messages"),
    [
        ("cont ~ arms", "", ["Did you mean 'count'", "Did you mean 'arm'"]),
        ("y ~ x", "", ["must be a whole number"]),
        ("count ~ log(t - 1)", "", ["undefined or infinite"]),
        ("count ~ offset(log(t - 1))", "", ["undefined or infinite"]),
        ("count ~ arm", '[factors]\narm = ["a", "b"]\n', ["not one of the levels"]),
        ("count ~ x", '[priors]\nxx = "normal(0, 1)"\n', ["no parameter of this model"]),
        ("count ~ 1", MAP + MESH, ["not an area or level of 'area'", "outside the mesh of 'f'"]),
    ],
)
def test_check_stops_where_a_fit_does_and_lists_every_problem(run, folder, formula, more, messages):
    study(folder, formula, more)
    code, out, err = run("check study.toml s0.csv")
    assert code == 2 and "fits the study" not in out and all(message in err for message in messages)
    assert run("fit study.toml s0.csv --out result").code == 2


def test_check_does_not_blame_a_site_for_what_other_sites_have(run, folder):
    more = '[priors]\n"arm[z]" = "normal(0, 1)"\n[variants.other]\nsites = ["elsewhere"]\nformula = "count ~ w"\n'
    study(folder, "count ~ arm", f'{more}[effects.e]\nmodel = "iid"\nindex = "k"\nsites = ["elsewhere"]\n')
    assert run("check study.toml s0.csv").code == 0
    assert "no column 'w'" in run("check study.toml s0.csv --site elsewhere").err


def test_a_policy_that_is_named_decides_the_exit_code(run, folder):
    rows().head(8).to_csv("tiny.csv", index=False)
    code, out, _ = run("check study.toml tiny.csv")
    assert code == 0 and "default policy would refuse" in out and "it has 8 and needs 10" in out
    (folder / "policy.toml").write_text('aggregates = ["counts"]\n')
    code, _, err = run("check study.toml tiny.csv --policy policy.toml")
    assert code == 2 and "min_rows" in err
    assert run("check study.toml tiny.csv --policy policy.toml --data counts").code == 0


@pytest.mark.parametrize(("response", "family"), [("count", "poisson"), ("died", "binomial"), ("y", "gaussian")])
def test_a_starter_study_fits_as_it_stands(run, folder, response, family):
    frame = rows()[[response, "arm", "x"]].rename(columns={"x": 'dose "mg" \\ #1'})
    frame.assign(patient_id=range(150), name=[f"person {i}x" for i in range(150)]).to_csv("north.csv", index=False)
    assert run("init north.csv --out first.toml").code == 0
    text = (folder / "first.toml").read_text()
    assert tomllib.loads(text)["formula"] == f'{response} ~ arm + `dose "mg" \\ #1` + (1 | site)'
    assert tomllib.loads(text)["family"] == family and "person" not in text and run("init north.csv").out == text
    assert run("fit first.toml north.csv --out result --no-report").code == 0


def test_init_takes_the_named_response_and_overwrites_nothing(run, folder):
    pd.DataFrame({"age": [50.5, 60], "cured": ["yes", "yes"], "sick": [3, 4], "pop": [9, 8]}).to_csv(
        "a.csv", index=False
    )
    assert json.loads(run("init a.csv --response sick --json").out)["formula"].endswith("offset(log(pop)) + (1 | site)")
    assert json.loads(run("init a.csv --response cured --json").out)["family"] == "binomial"
    assert "Did you mean 'sick'" in run("init a.csv --response sik").err
    before = (folder / "study.toml").read_text()
    assert run("init a.csv --out study.toml").code == 2 and (folder / "study.toml").read_text() == before
