"""The coordinator's store: replay, a full disk and its format."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from fedinla.errors import InputError
from fedinla.sites import Request, Summary
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_server.rounds.remote_sites import RemoteSites
from fedinla_server.store.database import Database, StorageError
from fedinla_server.store.members import Members
from fedinla_server.store.rounds import Round, Rounds
from fedinla_server.store.studies import Studies

STUDY = "0123456789ab"


class Doubling:
    """Stands for the sites, and remembers which rounds reached them."""

    sites, masked = ("north",), False

    def __init__(self):
        self.asked = []

    def gather(self, number, request, *_):
        self.asked.append(number)
        return Round(Summary({"y": 2 * request.arrays["x"]}, {"arm": frozenset("ab")}), {"north": 8})


def ask(database, *values):
    """As a coordinator that has just started."""
    exchange = Doubling()
    sites = RemoteSites(exchange, Rounds(database, STUDY), None, lambda write: write())
    for value in values:
        total = sites.ask(Request("double", "plan", {"x": np.array([value])}, {"y": (1,)}))
        assert (total["y"], total.labels) == (2 * value, {"arm": frozenset("ab")})
    return exchange.asked, sites.traffic


@pytest.fixture
def database(tmp_path):
    """A store as the first release wrote it, with one study after the round ask(1.0)."""
    with closing(sqlite3.connect(tmp_path / "store.sqlite")) as sql:
        sql.executescript(Path(__file__).with_name("store-v1.sql").read_text())
    with closing(Database(tmp_path / "store.sqlite")) as opened:
        yield opened


def test_a_version_1_store_still_opens_and_replays(database):
    assert Members(database).all()["north"].data == ("rows",)
    assert Studies(database).open_ids() == [STUDY]
    assert list(Studies(database).proposal(STUDY).sites) == ["north"]
    assert ask(database, 1.0)[0] == []


def test_replay_asks_only_new_rounds_and_reports_the_same_traffic(database):
    asked, traffic = ask(database, 1.0, 2.0, 3.0)
    assert asked == [2, 3]
    assert ask(database, 1.0, 2.0, 3.0) == ([], traffic)


def test_a_stored_round_answers_only_its_very_request(database):
    ask(database, 1.0, 2.0, 3.0)
    assert ask(database, 1.0, np.nextafter(2.0, 3.0), 3.0)[0] == [2, 3]


def test_the_first_outcome_stands_and_no_round_is_kept_after_it(database):
    store = Studies(database)
    store.end(STUDY, pb.STATE_CANCELLED, 1, pb.Failure(message="first"))
    store.end(STUDY, pb.STATE_FINISHED, 2, pb.Failure(), b"result")
    ask(database, 1.0)
    assert (store.status(STUDY).state, Rounds(database, STUDY).digests()) == (pb.STATE_CANCELLED, [])


@pytest.mark.parametrize("backing_up", [False, True])
def test_deleted_rounds_are_gone_from_the_file_and_its_log(database, tmp_path, backing_up):
    def on_disk():
        return any(secret[:2].tobytes() in path.read_bytes() for path in tmp_path.glob("store.sqlite*"))

    database.query("PRAGMA journal_mode = WAL")  # which the fixture, as a dump, has lost
    secret, store = np.full(20_000, np.pi), Studies(database)
    for number in (2, 3):
        Rounds(database, STUDY).write(number, b"", Round(Summary({"y": secret}), {}))
        database.query("PRAGMA wal_checkpoint")
    assert on_disk()
    with closing(sqlite3.connect(tmp_path / "store.sqlite", isolation_level=None)) as reader:
        if backing_up:
            reader.executescript("BEGIN; SELECT count(*) FROM rounds")
        store.end(STUDY, pb.STATE_FINISHED, 3, pb.Failure(), bytes(50_000))
        assert on_disk() == backing_up
    store.set_stance(STUDY, "north", pb.Position.STANCE_CLOSED)
    assert not on_disk()


def test_a_full_store_gives_a_clear_error_and_rolls_back(database):
    database.query("PRAGMA max_page_count = 1")
    with pytest.raises(StorageError, match="disk is full"):
        Studies(database).end(STUDY, pb.STATE_FINISHED, 1, pb.Failure(), bytes(1 << 20))
    assert database.query("PRAGMA integrity_check") == [("ok",)]
    assert (Studies(database).open_ids(), len(Rounds(database, STUDY).digests())) == ([STUDY], 1)


def test_a_newer_or_damaged_store_is_refused(database, tmp_path):
    database.query("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="newer fedinla"):
        Database(tmp_path / "store.sqlite")
    (tmp_path / "noise").write_bytes(b"noise" * 1000)
    for name in ("noise", "missing"):
        with pytest.raises(InputError, match="backup"):
            Database(tmp_path / name)
