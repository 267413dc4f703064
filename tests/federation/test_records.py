"""The JSON records in a coordinator's and a member's home, against those that format 1 wrote."""

import json
import shutil
from pathlib import Path

import pytest

from fedinla.consortium.member import Member
from fedinla.errors import InputError, RefusalError
from fedinla_client.audit import narrate
from fedinla_client.audit.events import Checked
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.records import check_log
from fedinla_client.site.review import Review
from fedinla_server.home import Home

FORMAT_1 = Path(__file__).with_name("fixtures") / "format-1"
WITH_FEATURES = FORMAT_1.with_name("format-1-with-features")  # One more key, which the first release ignores.
WITH_REVIEWS = FORMAT_1.with_name("format-1-with-reviews")
WITH_CHECKS = FORMAT_1.with_name("format-1-with-checks")
STUDY = "0123456789ab"


def records_in(folder):
    return {path.relative_to(folder): json.loads(path.read_text()) for path in folder.rglob("*.json")}


def test_a_study_s_records_still_read(tmp_path):
    folder = StudyFolder(shutil.copytree(FORMAT_1 / "member", tmp_path / "home"), STUDY)
    assert (folder.is_approved, folder.description, folder.salt) == (True, "In plain words.", bytes(range(32)))
    assert folder.freeze(bytes(32))
    assert not folder.freeze(b"other rows")
    assert [(type(error), str(error)) for error in folder.failures()] == [(RefusalError, "Refused. Row 3.")]
    for outcome in ("decision", "failure", "closed"):
        assert StudyFolder.undecided(folder.home) == []
        (folder.home / "studies" / STUDY / f"{outcome}.json").unlink()
    assert StudyFolder.undecided(folder.home) == [folder]


def test_a_study_has_only_the_features_that_were_recorded_with_it():
    assert StudyFolder(FORMAT_1 / "member", STUDY).features == set()
    assert StudyFolder(WITH_FEATURES / "member", STUDY).features == {"standardised-priors"}


def test_an_approval_covers_the_rows_and_reasons_that_were_recorded_with_it():
    folder = StudyFolder(WITH_REVIEWS / "member", STUDY)
    assert folder.is_withdrawn
    assert folder.approves(folder.review)
    assert not folder.approves(Review("", folder.review.rows, ("Another reason.",)))
    assert not StudyFolder(FORMAT_1 / "member", STUDY).approves(folder.review)


def test_a_format_2_log_is_told_and_matches_its_receipts():
    home = WITH_REVIEWS / "member"
    told = "\n".join(narrate(home / "audit.jsonl", check_complete=lambda: check_log(home)))
    for words in ("told: A remedy.", "steward, Grace", "theta from 0.5 to 1.5", "Withdrawn", "Closed as failed"):
        assert words in told
    assert len(StudyFolder(home, STUDY).log.receipts()) == 6


def test_a_check_of_the_total_and_the_list_of_sites_are_remembered():
    folder = StudyFolder(WITH_CHECKS / "member", STUDY)
    assert folder.is_apart
    assert folder.log.events(STUDY) == [Checked(subject="s" * 64, sites=("a", "b", "c"), withheld={"cells": "010"})]
    folder.fix_sites(("a", "b", "c"))
    with pytest.raises(RefusalError, match="other sites"):
        folder.fix_sites(("a", "b", "d"))


def test_homes_still_open(consortium):
    """Keys are no part of a fixture, so the records go into homes that have some."""
    hub = shutil.copytree(FORMAT_1 / "coordinator", consortium.home.folder, dirs_exist_ok=True)
    ada = shutil.copytree(FORMAT_1 / "member", consortium.members["ada"].home, dirs_exist_ok=True)
    home, member = Home.open(hub), Member.load(ada)
    home.database.close()
    assert (str(home.advertise), home.hosts) == ("hub.example.org:7443", ("hub.example.org", "192.0.2.10"))
    assert (str(member.address), member.renew_at) == ("hub.example.org:7443", 1800000000.5)


def test_what_is_written_today_has_the_same_files_and_keys(consortium):
    folder = StudyFolder(consortium.members["ada"].home, STUDY)
    folder.propose("d" * 64, Review("In plain words.", "r" * 64, ("A reason.",), "A remedy."))
    folder.decide(approved=True)
    folder.freeze(bytes(32))
    folder.fail(RefusalError("Refused.", "Row 3."))
    folder.withdraw("Grace")
    folder.close("failed")
    for fixture, home in (("coordinator", consortium.home.folder), ("member", folder.home)):
        then, now = (
            {path: {key: type(value) for key, value in record.items()} for path, record in records.items()}
            for records in (records_in(FORMAT_1 / fixture) | records_in(WITH_REVIEWS / fixture), records_in(home))
        )
        assert now == then


@pytest.mark.parametrize(("text", "complaint"), [('{"format": 2}', "newer fedinla"), ('{"format": 1', "is damaged")])
@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("coordinator.json", Home.open),
        ("member.json", Member.load),
        (f"studies/{STUDY}/proposal.json", lambda home: StudyFolder(home, STUDY).digest),
    ],
)
def test_a_newer_or_damaged_record_is_refused(tmp_path, name, read, text, complaint):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=complaint):
        read(tmp_path)
