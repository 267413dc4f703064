"""The operator's commands, as real processes beside a serving coordinator."""

import io
import json
import re
import shutil
import sqlite3
import subprocess
import time
import zipfile
from contextlib import closing
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from fedinla.consortium.analyst import Analyst
from fedinla.errors import InputError
from fedinla.study import Study
from fedinla.wire.certificates import Role
from fedinla.wire.failures import UnavailableError
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_client.site.folder import StudyFolder
from fedinla_server.home import Home
from fedinla_server.probe import check_health
from fedinla_server.store.database import Database
from fedinla_server.store.members import Members
from fedinla_server.store.studies import Studies
from tests.federation.consortium import FILES, LOOPBACK, QUICK
from tests.federation.processes import Command, free_port, run, until

UK = {"UK": FILES["UK"]}
STUDY = "0123456789ab"


def operate(home, *words, code=0):
    return run("fedinla-coordinator", *words, "--home", home.folder, code=code)


def listed(home, what):
    return {row.get("id") or row["name"]: row for row in json.loads(operate(home, what, "--json").stdout)}


def restored(folder, fixture):
    """A home whose store is as a release wrote it."""
    home = Home.create(folder, replace(LOOPBACK, port=free_port()))
    home.database.close()
    (folder / "store.sqlite").unlink()
    with closing(sqlite3.connect(folder / "store.sqlite")) as sql:
        sql.executescript(Path(__file__).with_name(fixture).read_text())
    return home


def pragma(folder, name):
    with closing(sqlite3.connect(folder / "store.sqlite")) as sql:
        return sql.execute(f"PRAGMA {name}").fetchone()[0]


@pytest.mark.slow
def test_the_operator_lists_and_cancels_a_study_and_its_site_and_analyst_learn_why(consortium):
    home, before = consortium.home, time.time()
    consortium.serve(UK).join("north")
    study = consortium.submit(sites=["UK", "north"])
    until(lambda: list(consortium.analyst.status(study).waiting) == ["north"])
    row = listed(home, "studies")[study]
    assert (row["state"], row["analyst"], row["sites"], row["awaited"]) == (
        "proposed",
        "ada",
        ["UK", "north"],
        ["north"],
    )
    assert "cancel it first" in operate(home, "purge", study, code=2).stderr
    assert "no study" in operate(home, "cancel", study + "0", code=2).stderr
    operate(home, "cancel", study, "--reason", "Its approval has lapsed.")
    assert consortium.ended(study).failure.message == "The operator cancelled the study. Its approval has lapsed."
    until(lambda: StudyFolder(consortium.members["UK"].home, study).closed_as == "cancelled")
    assert consortium.coordinator.scheduler.runs() == {}

    until(lambda: home.members.all()["ada"].seen and home.members.all()["UK"].seen)
    members = listed(home, "members")
    for name in ("ada", "UK"):
        assert before - 5 <= datetime.fromisoformat(members[name]["seen"]).timestamp() <= time.time()
        assert members[name]["release"][0].isdigit()
        assert members[name]["up_to_date"] is True
    assert (members["north"]["seen"], members["north"]["release"]) == ("", "")
    with consortium.members["north"].connect() as link:
        next(link.participation.Attend(pb.Offer()))
    assert re.search(r"north +site .* first +no ", operate(home, "members").stdout)


@pytest.mark.slow
def test_a_purge_erases_the_study_but_not_from_under_a_site_or_an_update(consortium):
    home, title = consortium.home, "A title that must vanish"

    def on_disk():
        """By another process, since closing the file here would drop this one's locks."""
        return subprocess.run(["grep", "-rq", title, home.folder]).returncode == 0

    study = Study.from_keys(json.loads(QUICK.to_json()) | {"title": title})
    consortium.serve(UK).join("north")
    first = consortium.submit(study, ["UK"], "recursive")
    consortium.result(first)
    until(lambda: not home.studies.records()[first].awaited)
    update = consortium.submit(study, ["north"], "recursive", updates=first)
    assert "continues it" in operate(home, "purge", first, "--force", code=2).stderr
    consortium.analyst.cancel(update)

    consortium.stop_site("UK")
    home.studies.set_stance(first, "UK", pb.Position.STANCE_ACCEPTED)  # as if it had left before the end
    assert "Purged: nothing" in operate(home, "purge", "--older-than", "1d").stdout
    some = json.loads(operate(home, "purge", "--older-than", "0.001s", "--json").stdout)
    assert (some["purged"], "not been fetched by UK" in some["kept"][first]) == ([update], True)
    assert first in operate(home, "purge", first, "--force", "--dry-run").stdout
    assert on_disk() and consortium.result(first)
    operate(home, "purge", first, "--force")
    assert not on_disk()
    assert [row["state"] for row in listed(home, "studies").values()] == ["purged", "purged"]
    for call in (consortium.result, lambda study: consortium.submit(QUICK, ["north"], "recursive", updates=study)):
        with pytest.raises(InputError, match="operator has purged"):
            call(first)
    consortium.serve(UK)
    until(lambda: not home.studies.records()[first].awaited)


def test_a_name_that_is_not_certified_is_called_that_until_the_operator_adds_it(consortium):
    ada = consortium.members["ada"]
    by_name = replace(ada, address=replace(ada.address, host="localhost"))
    with by_name.connect() as link, pytest.raises(UnavailableError, match=r"answers, but .* that host name.*add-host"):
        link.release()
    operate(consortium.home, "add-host", "not a name", code=2)
    consortium.home.add_host("127.0.0.1")  # which stores the port that the test was given
    assert "lead to localhost:" in operate(consortium.home, "add-host", "localhost", "--advertise").stdout
    assert Analyst(by_name).statuses() == Analyst(ada).statuses() == []
    assert "/localhost:" in operate(consortium.home, "invite", "bob", "--role", "analyst").stdout


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_version_of_the_store_is_backed_up_as_it_is_and_then_migrated(tmp_path, version):
    home = restored(tmp_path / "hub", f"store-v{version}.sql")
    with closing(Home.open(home.folder, migrate=False).database) as database:
        replace(home, database=database).back_up(tmp_path / "copy")
    assert pragma(home.folder, "user_version") == pragma(tmp_path / "copy", "user_version") == version
    with closing(Database(tmp_path / "copy" / "store.sqlite")) as database:
        north, records = Members(database).all()["north"], Studies(database).records()
    assert (north.data, north.seen, north.old_authority) == (
        ("rows",),
        *((1.8e9, 2.1e9) if version == 3 else [None] * 2),
    )
    assert [each.purged for each in records.values()] == ([False, True] if version == 3 else [False])
    assert records[STUDY].status.state == pb.STATE_RUNNING


@pytest.mark.parametrize("where", ["header", "table", "result"])
def test_a_corrupt_store_is_called_that_and_is_not_backed_up(tmp_path, where):
    home = Home.create(tmp_path / "hub", replace(LOOPBACK, port=free_port()))
    home.invite("north", Role.SITE, timedelta(hours=1))
    home.studies.add(pb.Proposal(id=STUDY))
    with zipfile.ZipFile(result := io.BytesIO(), "w") as archive:
        archive.writestr("header.json", "the posterior")
    home.studies.end(STUDY, pb.STATE_FINISHED, 1, pb.Failure(), result.getvalue())
    ((root, size),) = home.database.query(
        "SELECT rootpage, page_size FROM sqlite_master, pragma_page_size WHERE name = 'members'"
    )
    home.back_up(tmp_path / "good")
    home.database.close()
    content = bytearray((home.folder / "store.sqlite").read_bytes())
    start = {"header": 0, "table": (root - 1) * size, "result": content.index(b"the posterior")}[where]
    content[start : start + 4] = b"\xff" * 4
    (home.folder / "store.sqlite").write_bytes(content)
    for words in [("backup", tmp_path / "bad"), *([("members",), ("serve",)] if where != "result" else [])]:
        told = operate(home, *words, code=2 if where == "header" else 1).stderr
        assert "is corrupt" in told and "from a backup" in told and "space" not in told
    assert not (tmp_path / "bad").exists()


def test_a_store_that_decays_while_it_is_served_is_called_corrupt_and_fails_the_health_check(consortium):
    home = consortium.home
    check_health(home, home.advertise)
    ((root, size),) = home.database.query(
        "SELECT rootpage, page_size FROM sqlite_master, pragma_page_size WHERE name = 'studies'"
    )
    with (home.folder / "store.sqlite").open("r+b") as file:
        file.seek((root - 1) * size)
        file.write(b"\xff" * 4)
    home.database.query("PRAGMA shrink_memory")
    with consortium.members["ada"].connect() as link, pytest.raises(UnavailableError, match="corrupt"), link.calling():
        link.studies.List(pb.Empty())
    with pytest.raises(UnavailableError, match="corrupt"):
        until(lambda: check_health(home, home.advertise))


def test_a_home_on_a_network_drive_gets_a_rollback_journal_and_loses_nothing(tmp_path, monkeypatch):
    """No test can mount one, so the table of mounts is made up."""

    def mounted(*mounts):
        table = [SimpleNamespace(mountpoint=str(folder), fstype=system) for folder, system in mounts]
        monkeypatch.setattr(psutil, "disk_partitions", lambda all: table)

    mounted(("/", "nfs4"), (tmp_path, "ext4"), (tmp_path / "hu", "cifs"))
    home = Home.create(tmp_path / "hub", LOOPBACK)
    home.invite("north", Role.SITE, timedelta(hours=1))
    assert (home.folder / "store.sqlite-wal").stat().st_size
    shutil.copytree(home.folder, tmp_path / "share")  # with its last write still in the log
    home.database.close()
    mounted(("/", "ext4"), (tmp_path / "share", "autofs"), (tmp_path / "share", "fuse.sshfs"))
    for moved in (Home.open(tmp_path / "share"), Home.create(tmp_path / "share" / "new", LOOPBACK)):
        assert moved.database.choose_journal() == "rollback journal"
        assert pragma(moved.folder, "journal_mode") == "delete"  # so it holds no lock either
        assert list(moved.members.all()) == ["north"] * (moved.folder.name == "share")
        moved.database.close()
    assert not list(tmp_path.glob("share/**/*-wal"))


@pytest.mark.slow
def test_serving_chooses_the_journal_and_other_commands_follow(tmp_path):
    home = Home.create(tmp_path / "hub", replace(LOOPBACK, port=free_port()))
    home.database.close()
    for flags, journal, mode in ((["--network-drive"], "rollback journal", "delete"), ([], "write-ahead log", "wal")):
        server = Command("fedinla-coordinator", "serve", "--home", home.folder, *flags)
        assert server.await_event("serving")["store"] == journal
        run("fedinla", "join", operate(home, "invite", mode, "--role", "site").stdout, "--home", tmp_path / mode)
        operate(home, "backup", tmp_path / f"copy-{mode}")
        assert pragma(home.folder, "journal_mode") == mode
        server.terminate().wait()
