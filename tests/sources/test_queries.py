"""A data set that is a query, on SQLite and a real PostgreSQL."""

import json
import sqlite3
import traceback
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd
import pytest

from fedinla.errors import FedinlaError, InputError
from fedinla.tables.read import read_query
from fedinla.tables.settings import Settings
from fedinla_client.site.datasets import DataSet
from tests.federation.processes import free_port
from tests.postgres import PASSWORD, USER

pytest.importorskip("sqlalchemy")
FIXTURE = Path(__file__).parent / "fixtures" / "snapshot-format-1.jsonl"
TYPES = """
    SELECT * FROM (VALUES
        (1, 1.10::numeric, 0.1::real, 0.1::float8 + 0.2, true, '2024-01-31'::date, '2024-03-31 00:00+01'::timestamptz,
         'ab'::char(5), 9007199254740993::bigint, '007', interval '36 hours', '\\xff'::bytea),
        (2, 'NaN', NULL, 3, false, NULL, '2024-03-31 12:00+02', 'abc', 9007199254740992, '50%:x', NULL, '\\xfe'),
        (3, NULL, 2, NULL, NULL, '1969-12-31', NULL, NULL, NULL, NULL, '1 day', NULL)
    ) AS t (n, exact, single, double, flag, day, moment, padded, id, code, stay, hash);
"""


def on_postgres(postgres, query):
    return DataSet(url=postgres.url, password_file=postgres.password_file, query=query)


@pytest.fixture
def sqlite(tmp_path):
    """A data set for each query, of a file with the table t."""
    path = tmp_path / "ward #1.db"
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(
            "CREATE TABLE t (x, g); INSERT INTO t VALUES (1, 'b'), (1.0, 'a'), (-0.0, NULL), (0, 'a'), (2.5, 'a')"
        )
    return lambda query, **more: DataSet(url=f"sqlite:///{path}", query=query, **more)


def labels(table, column):
    found = table.labels(column)
    return [found.names[code] if code >= 0 else None for code in found.codes]


def assert_types(table):
    nan = np.nan
    wanted = {
        "exact": [1.1, nan, nan],
        "single": [0.1, nan, 2],
        "double": [0.1 + 0.2, 3, nan],
        "flag": [1, 0, nan],
        "day": [19753, nan, -1],
        "stay": [1.5, nan, 1],
    }
    np.testing.assert_equal({name: table.numbers(name) for name in wanted}, wanted)
    np.testing.assert_allclose(table.numbers("moment"), [19813 - 1 / 24, 19813 + 10 / 24, nan], rtol=1e-14)
    assert labels(table, "padded") == ["ab", "abc", None]
    assert labels(table, "id") == ["9007199254740993", "9007199254740992", None]
    assert labels(table, "code") == ["007", "50%:x", None]
    assert len(set(labels(table, "hash"))) == 3


def test_a_snapshot_of_the_first_format_is_read_and_a_damaged_one_is_not():
    content = FIXTURE.read_bytes()
    assert_types(read_query(content, "north", [], Settings()))
    for changed, words in ((content[:-9], "damaged"), (content.replace(b'"format": 1', b'"format": 2'), "newer")):
        with pytest.raises(InputError, match=words):
            read_query(changed, "north", [], Settings())


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "-cTimeZone=Europe/Oslo -cextra_float_digits=-9 -cDateStyle=German"])
def test_postgres_types_arrive_whatever_the_sessions_settings(postgres, options, monkeypatch):
    monkeypatch.setenv("PGOPTIONS", options)
    assert_types(on_postgres(postgres, TYPES).read("north", []))


@pytest.mark.slow
@pytest.mark.parametrize(
    "query",
    [
        "WITH gone AS (DELETE FROM kept RETURNING x) SELECT x FROM gone",
        "SELECT 1; COMMIT; DELETE FROM kept; COMMIT",
        "SELECT nextval('counter')",
        "SELECT wipe()",
    ],
)
def test_postgres_refuses_to_write(postgres, query):
    postgres.load("kept", pd.DataFrame({"x": [1, 2]}))
    postgres.execute(
        "CREATE SEQUENCE IF NOT EXISTS counter;"
        "CREATE OR REPLACE FUNCTION wipe() RETURNS int AS 'DELETE FROM kept; SELECT 1' LANGUAGE sql"
    )
    with pytest.raises(InputError, match="refused the query"):
        on_postgres(postgres, query).read("north", [])
    assert postgres.execute("SELECT count(*), (SELECT is_called FROM counter) FROM kept") == [(2, False)]


@pytest.mark.parametrize(
    "query", ["WITH a AS (SELECT 1) DELETE FROM t RETURNING x", "SELECT 1; DROP TABLE t", "/* select */ DROP TABLE t"]
)
def test_sqlite_refuses_to_write(sqlite, query):
    with pytest.raises(InputError, match=r"refused the query|one SELECT"):
        sqlite(query).read("north", [])
    assert len(sqlite("-- all\nSELECT * FROM t").read("north", [])) == 5


def test_the_order_of_the_rows_changes_nothing_but_a_row_does(sqlite):
    one, other = (sqlite(sql).read("north", []) for sql in ("SELECT * FROM t", "SELECT * FROM t ORDER BY -rowid"))
    assert one.digest == other.digest != sqlite("SELECT * FROM t LIMIT 4").read("north", []).digest
    assert one.numbers("x").tobytes() == other.numbers("x").tobytes() == np.array([0, 0, 1, 1, 2.5]).tobytes()
    assert labels(one, "g") == [None, "a", "a", "b", "a"]


def test_reading_settings_apply_and_faults_of_the_rows_are_told(sqlite):
    table = sqlite("SELECT x, g, g FROM t", missing=[2.5], columns={"x": "dose"}).read("north", ["dose"])
    np.testing.assert_equal(table.numbers("dose"), [0, 0, 1, 1, np.nan])
    with pytest.raises(InputError, match="more than one column answers to 'g'"):
        table.labels("g")
    with pytest.raises(InputError, match="returns no rows"):
        sqlite("SELECT * FROM t WHERE 0").read("north", [])
    with pytest.raises(InputError) as caught:
        sqlite("SELECT * FROM absent").read("north", [])
    assert "absent" in caught.value.detail
    assert "absent" not in caught.value.message


def test_check_reads_a_query_from_the_folder_of_site_toml(run, folder):
    (folder / "etc").mkdir()
    (folder / "etc" / "site.toml").write_text("[data.a]\nurl = 'sqlite:///rows.db'\nquery_file = 'a.sql'")
    (folder / "etc" / "a.sql").write_text("SELECT * FROM t;\n", encoding="utf-16")
    assert "cannot be reached" in run("check study.toml --home etc").err
    assert not (folder / "etc" / "rows.db").exists()
    with closing(sqlite3.connect(folder / "etc" / "rows.db")) as connection:
        pd.read_csv("s0.csv").to_sql("t", connection)
    ours, theirs = (json.loads(run(f"check study.toml {way} --json").out) for way in ("--home etc", "s0.csv"))
    assert (ours["ok"], ours["columns"], ours["rows"]) == (True, theirs["columns"], theirs["rows"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("url = 'postgresql://ann:hunter2@{here}/db'", "cannot be reached"),
        ("url = 'postgresql://{here}/db?password=hunter2&sslmode=hunter2'", "cannot be reached"),
        ("url = 'postgresql://ann:a@hunter2@{here}/db'", "cannot be read"),
        ("url = 'postgresql://ann:hunter2/db'", "cannot be read"),
        ("url = 'Server=db;Pwd=hunter2'", "cannot be read"),
        ("url = 'postgras://ann:hunter2@{here}/db'", "does not know"),
        ("url = 'postgresql+pg8000://ann:hunter2@{here}/db'", "pip install pg8000"),
        ("url = 'postgresql://ann:hunter2@{here}/db", "not valid TOML"),
        ("url = ['postgresql://ann:hunter2@{here}/db']", "valid string"),
        ("file = 'postgresql://ann:hunter2@{here}/db'", "takes a path"),
        ("url = 'postgresql://{here}/db'\npassword = 'hunter2'", "not a setting"),
        ("url = 'postgresql://{here}/db'\npassword_env = 'hunter2'", "is not set"),
        ("url = 'postgresql://{here}/db'\npassword_file = 'hunter2'", "cannot be read"),
        ("url = 'postgresql://{here}/db'\nsheet = 'a'", "does not apply to a query"),
    ],
)
def test_a_mistake_is_told_without_the_password(run, folder, keys, words):
    keys = keys.format(here=f"127.0.0.1:{free_port()}")
    (folder / "site.toml").write_text(f"[data.a]\nquery = 'SELECT 1'\n{keys}\n")
    told = run("check study.toml --home . --json")
    assert told.code
    assert words in told.err
    assert "hunter2" not in told.out + told.err


@pytest.mark.slow
def test_the_drivers_own_words_lose_the_credentials(postgres, monkeypatch):
    monkeypatch.setenv("WRONG", "hunter2")
    url = postgres.url.replace("@", f":{quote(PASSWORD, safe='')}@")
    faults = {
        "password authentication failed": DataSet(url=postgres.url, password_env="WRONG", query="SELECT 1"),
        "invalid input syntax": DataSet(url=url, query=f"SELECT '{PASSWORD}'::int"),
    }
    for words, data in faults.items():
        with pytest.raises(FedinlaError, match=words) as caught:
            data.read("north", [])
        shown = "".join(traceback.format_exception(caught.value)) + repr(data) + data.place
        assert not [secret for secret in (USER, "hunter2", "sesame") if secret in shown]
