"""Studies at sites that read a database: their rows stay as they were, and the copy goes afterwards."""

import os
import sqlite3
from contextlib import ExitStack, closing

import numpy as np
import pandas as pd
import pytest

from fedinla import methods
from fedinla.errors import RefusalError
from fedinla_client.policy import Policy
from fedinla_client.site.datasets import DataSet
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.standing import Standing, standing, without_database
from tests.federation.consortium import FILES, QUICK, Consortium, assert_same_posterior, fit_locally
from tests.federation.processes import Command, until
from tests.postgres import USER

pytest.importorskip("sqlalchemy")
ITALY = pd.read_csv(FILES["Italy"])
MANUAL = Policy.unrestricted().model_copy(update={"approval": "manual"})


@pytest.fixture
def consortium(tmp_path):
    with Consortium(tmp_path) as consortium:
        yield consortium


@pytest.fixture
def store(tmp_path):
    """Replaces the rows of an SQLite file, and returns its data set."""

    def store(rows, query="SELECT * FROM deaths ORDER BY random()"):
        with closing(sqlite3.connect(tmp_path / "rows.db")) as connection:
            rows.to_sql("deaths", connection, if_exists="replace", index=False)
        return {"Italy": DataSet(url=f"sqlite:///{tmp_path}/rows.db", query=query)}

    return store


def snapshots(home):
    return list(home.glob("snapshots/*.jsonl"))


def waiting(home):
    return until(lambda: StudyFolder.undecided(home))[0]


@pytest.mark.slow
def test_a_study_keeps_its_rows_across_a_restart_and_the_next_one_sees_new_rows(consortium, store):
    home = consortium.serve(store(ITALY), MANUAL).members["Italy"].home
    study = consortium.submit()
    folder = waiting(home)
    (kept,) = snapshots(home)
    assert os.name != "posix" or kept.stat().st_mode & 0o077 == 0
    consortium.stop_site("Italy")
    folder.decide(approved=True)
    consortium.serve(store(ITALY[:50]), Policy.unrestricted())
    first = consortium.result(study)
    assert_same_posterior(first, fit_locally(QUICK, {"Italy": ITALY}))
    until(lambda: not snapshots(home))
    assert_same_posterior(consortium.result(consortium.submit()), fit_locally(QUICK, {"Italy": ITALY[:50]}))
    store(ITALY)
    np.testing.assert_array_equal(consortium.result(consortium.submit()).fixed.values, first.fixed.values)


@pytest.mark.slow
def test_after_the_first_round_neither_the_database_nor_the_query_counts(consortium, store, tmp_path):
    home = consortium.serve(store(ITALY)).members["Italy"].home
    with consortium.borrowed_sites() as sites:
        first = methods.run(QUICK, sites, "exact", lambda line: None, None)
        consortium.stop_site("Italy")
        other = store(ITALY, "SELECT 1")
        (tmp_path / "rows.db").unlink()
        consortium.serve(other)
        again = methods.run(QUICK, sites, "exact", lambda line: None, None)
    np.testing.assert_array_equal(again.fixed.values, first.fixed.values)
    until(lambda: not snapshots(home))


@pytest.mark.slow
def test_the_history_sees_one_row_between_a_file_and_a_query(consortium, store):
    rules = Policy.unrestricted().model_copy(update={"aggregates": False})
    home = consortium.serve({"Italy": FILES["Italy"]}, rules).members["Italy"].home
    earlier = consortium.submit()
    consortium.result(earlier)
    consortium.stop_site("Italy")
    consortium.serve(store(ITALY), rules).result(consortium.submit())
    store(ITALY[1:])
    later = consortium.submit()
    folder = waiting(home)
    assert earlier in " ".join(folder.review.reasons)
    folder.withdraw("ann")
    with pytest.raises(RefusalError, match="withdrawn"):
        consortium.result(later)
    assert not snapshots(home)


@pytest.mark.slow
def test_corrected_rows_are_read_anew_and_a_forgotten_study_loses_its_snapshot(consortium, store):
    home = consortium.join("Italy").home
    (home / "snapshots").mkdir()
    (home / "snapshots" / "0123456789ab-0.jsonl").touch()
    consortium.serve(store(ITALY.assign(deaths=-1)), MANUAL)
    study = consortium.submit()
    folder = waiting(home)
    assert "cannot run" in folder.description
    assert not snapshots(home)
    store(ITALY)
    folder.decide(approved=True)
    until(lambda: "cannot run" not in folder.description)
    waiting(home).decide(approved=True)
    assert_same_posterior(consortium.result(study), fit_locally(QUICK, {"Italy": ITALY}))


def test_the_steward_sees_a_study_that_waits_for_its_database_and_can_leave_it(consortium, store, tmp_path):
    data = store(ITALY)
    (tmp_path / "rows.db").rename(tmp_path / "away.db")
    home = consortium.serve(data, MANUAL).members["Italy"].home
    left, kept = (StudyFolder(home, consortium.submit()) for _ in range(2))
    until(lambda: set(without_database(home)) == {left, kept})
    assert "unable to open" in left.outage and left.id in left.description and not StudyFolder.undecided(home)
    until(lambda: consortium.analyst.status(kept.id).waiting["Italy"].startswith("it cannot read its rows. Its data"))
    left.withdraw("ann")
    (tmp_path / "away.db").rename(tmp_path / "rows.db")
    with pytest.raises(RefusalError, match="withdrawn"):
        consortium.result(left.id)
    until(lambda: standing(kept) == Standing.WAITING and not kept.outage)
    assert not without_database(home)


@pytest.mark.slow
def test_a_study_waits_for_postgres_and_no_credential_is_recorded(consortium, postgres):
    home = consortium.join("Italy").home
    postgres.load("deaths", ITALY)
    rules = "[policy]\nmin_sites = 1\nrequire_secure_aggregation = false\nallow_own_answers = true\n"
    (home / "site.toml").write_text(postgres.data_set("rows", "SELECT * FROM deaths") + rules)
    with ExitStack() as stack:
        with postgres.stopped():
            site = Command("fedinla", "site", "serve", "--no-report", "--home", home)
            stack.callback(site.kill)
            site.await_event("connected")
            study = consortium.submit()
            assert "refused" in site.await_event("database unavailable")["cause"]
            until(lambda: "database cannot be reached" in str(next(consortium.analyst.watch(study))))
        waiting(home).decide(approved=True)
        assert_same_posterior(consortium.result(study), fit_locally(QUICK, {"Italy": ITALY}))
        site.await_event("study ended")
    written = [path for path in consortium.folder.rglob("*") if path.is_file() and path.name != "site.toml"]
    everything = site.stderr.encode() + b"".join(path.read_bytes() for path in written)
    assert b"sesame" not in everything
    assert USER.encode() not in everything
    assert not snapshots(home)
