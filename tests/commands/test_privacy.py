import json
import sqlite3

import pytest

from tests.differential.studies import people, split

STUDY = """
formula = "died ~ age + arm"
family = "binomial"
columns = { age = { range = [18, 100] }, arm = { values = ["new", "old"] } }
privacy = { epsilon = 1, delta = 1e-6, sizes = { rows = 2000, mean = 0.4 } }
"""


@pytest.fixture(autouse=True)
def private(folder):
    (folder / "study.toml").write_text(STUDY)
    for name, rows in split(people(300)).items():
        (folder / f"{name}.csv").write_text(rows.to_csv(index=False) + "0,sixty,old,1,r1,1,1,1\n")


def test_check_tells_the_cost_from_the_study_alone(run):
    code, out, _ = run("check study.toml --home nowhere")
    assert code == 0 and "ε = 1 and δ = 1e-06" in out and "from 2,000 rows will be about 1.1" in out


def test_check_shows_the_steward_which_rows_do_not_fit(run):
    facts = json.loads(run("check study.toml a.csv --json")[1])
    assert (facts["rows"], facts["rows_used"]) == (101, 100)
    assert facts["warnings"] == ["1 row left out because 'age' is not a number: line 102."]


def test_check_points_out_what_the_guarantee_does_not_cover_and_still_passes(run, folder):
    (folder / "a.csv").write_text('died,age,arm,note\n1,50,old,"seen\nagain"\n0,60,new,\n')
    code, _, err = run("check study.toml a.csv")
    assert code == 0 and "2 rows with part of a cell that holds a line break" in " ".join(err.split())


@pytest.mark.parametrize(("query", "used"), [("select * from t", 2), ("select * from t where 0", 0)])
def test_a_query_is_read_row_by_row_even_without_rows(run, folder, query, used):
    pytest.importorskip("sqlalchemy")
    with sqlite3.connect("rows.db") as database:
        database.execute("create table t (died, age, arm)")
        database.executemany("insert into t values (?, ?, ?)", [(1, 50, "old"), (0, 61.5, "new"), (0, "?", "new")])
    (folder / "site.toml").write_text(f'[data.t]\nurl = "sqlite:///rows.db"\nquery = "{query}"')
    assert json.loads(run("check study.toml --config site.toml --json")[1])["rows_used"] == used


def test_a_fit_tells_its_owner_of_bad_rows_and_keeps_them_out_of_the_result(run, folder):
    code, out, err = run("fit study.toml a.csv b.csv c.csv --out result")
    assert code == 0 and "no ledger" in " ".join(out.split()) and "line 102" in err
    summary = json.loads(text := (folder / "result" / "summary.json").read_text())
    assert "line 102" not in text and summary["rows_left_out"] is None and summary["privacy"]["epsilon"] == 1
