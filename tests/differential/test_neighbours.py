"""All that real daemons say to the coordinator, for data sets that differ in their rows."""

import json
import sqlite3
from collections import defaultdict
from contextlib import closing
from itertools import groupby

import pytest

from fedinla.consortium.analyst import propose
from fedinla.questions.noisy import ROW_BOUND, TOTALS_WEIGHTS, schedule
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_client.site.datasets import DataSet
from fedinla_client.site.folder import StudyFolder
from fedinla_server.gatekeeper import caller
from fedinla_server.services.participation import ParticipationService
from tests.differential.sites import LOGISTIC, await_closed, files_in, policy_of, table
from tests.differential.studies import MODELS, people, request_for, study_of
from tests.federation.consortium import Consortium
from tests.federation.processes import until

STUDY = "0123456789ab"


@pytest.fixture
def heard(monkeypatch):
    """Every message of site 'a', by call. Only what is random is blanked, and its length is kept."""
    messages = defaultdict(list)

    def note(call, message, context):
        if caller(context).name == "a":
            copy = type(message).FromString(message.SerializeToString())
            if call == "Attend":
                copy.daemon = bytes(len(copy.daemon))
            elif call == "Work" and copy.HasField("seat"):
                copy.seat.mask_offer = b""  # a signature's length is random too
            elif call == "Work" and copy.HasField("answer"):
                copy.answer.attempt = b""
            elif call == "Work":
                copy.chunk = bytes(len(copy.chunk))
            messages[call].append(copy)
        return message

    def listening(call, method):
        def listen(service, request, context):
            if call == "Work":
                return method(service, (note(call, each, context) for each in request), context)
            return method(service, note(call, request, context), context)

        return listen

    for call in ("Attend", "Report", "Work"):
        monkeypatch.setattr(ParticipationService, call, listening(call, getattr(ParticipationService, call)))
    return messages


def transcript(heard, folder, change, study=LOGISTIC, meanwhile=None):
    """`change` is given the file of site 'a', and may return another source. `meanwhile` runs while it waits."""
    heard.clear()
    folder.mkdir()
    files = files_in(folder, rows=90)
    source = change(files["a"])
    with Consortium(folder) as consortium:
        consortium.serve({"a": source if isinstance(source, DataSet) else files["a"]}, policy_of(approval="manual"))
        consortium.serve({name: files[name] for name in "bc"}, policy_of())
        proposal = propose(study.to_json(), "exact", "rows")
        proposal.id = STUDY
        consortium.analyst.submit(proposal)
        (waiting,) = until(lambda: StudyFolder.undecided(consortium.members["a"].home))
        if meanwhile:
            meanwhile(files["a"])
        waiting.decide(approved=True)
        await_closed(consortium, STUDY)
        status = consortium.analyst.status(STUDY)
        assert status.state == pb.STATE_FINISHED, status
    # A site repeats its position, and opens an idle stream, as often as the timing has it.
    said = {call: [each for each, _ in groupby(messages)] for call, messages in heard.items()}
    while said["Work"][-1].HasField("seat"):
        said["Work"].pop()
    return said


def append(line):
    return lambda file: file.write_bytes(file.read_bytes() + line)


@pytest.mark.slow
def test_a_malformed_row_changes_no_message_but_the_noisy_numbers(heard, tmp_path):
    plain = transcript(heard, tmp_path / "plain", lambda file: None)
    assert len(plain["Work"]) == 1 + 2 * 10 and plain["Work"][0].seat.data_tag == b""
    assert [each.stance for each in plain["Report"]] == [1, 2, 4]
    assert transcript(heard, tmp_path / "malformed", append(b'7,"old\xff,,1e999;x\n')) == plain


@pytest.mark.slow
def test_only_the_steward_learns_that_an_assumption_may_fail(heard, tmp_path):
    study, shown = table(person="id", most_rows=2), []

    def read_description(file):
        shown.extend(path.read_text() for path in file.parent.glob("member-*/studies/*/proposal.json"))

    plain = transcript(heard, tmp_path / "plain", lambda file: None, study)
    odd = append(b'003,50,new,1,r1,0,0,0\n8,50,new,1,"r\n1",0,0,0\n')
    assert transcript(heard, tmp_path / "odd", odd, study, read_description) == plain
    (description,) = (text for each in shown if "line break" in (text := json.loads(each)["description"]))
    assert "count as one person" in description


@pytest.mark.slow
def test_nor_does_a_file_that_is_empty_or_changes_or_a_query(heard, tmp_path):
    def as_query(query):
        def change(file):
            with closing(sqlite3.connect(file.with_suffix(".db"))) as database:
                people(30).to_sql("people", database)
                database.execute("UPDATE people SET age = 'old', arm = x'ff00' WHERE id = 0")
                database.commit()
            return DataSet(url=f"sqlite:///{file.with_suffix('.db')}", query=query)

        return change

    plain = transcript(heard, tmp_path / "plain", lambda file: None, table())
    changes = {
        "no byte": lambda file: file.write_text(""),
        "one row": lambda file: file.write_text("age,arm\n1000,rare\n"),
        "a query": as_query("SELECT * FROM people"),
        "an empty query": as_query("SELECT * FROM people LIMIT 0"),
    }
    for name, change in changes.items():
        assert transcript(heard, tmp_path / name, change, table()) == plain, name
    assert transcript(heard, tmp_path / "late", lambda file: None, table(), append(b"7,50,new,1,r1,0,0,0\n")) == plain


def test_a_row_that_fails_a_query_looks_like_an_outage(consortium, tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.db")) as database:
        database.executescript("CREATE TABLE t (notes); INSERT INTO t VALUES ('{');")
    query = "SELECT json_extract(notes, '$.age') AS age, 'new' AS arm FROM t"
    sources = {name: DataSet(url=f"sqlite:///{tmp_path / name}.db", query=query) for name in "ab"}
    study = consortium.serve(sources, policy_of(min_sites=2)).submit(table())

    def causes():
        waiting = consortium.analyst.status(study).waiting
        return sum("gives no rows" in each for each in waiting.values()) == 2 and waiting

    waiting = until(causes)
    assert waiting["a"] == waiting["b"]


def test_a_study_keeps_the_rows_that_it_began_with(consortium, tmp_path):
    study, files = study_of({"epsilon": 100}, **MODELS["gaussian"]), files_in(tmp_path)
    consortium.serve(files, policy_of(100))
    with consortium.borrowed_sites(study) as sites:
        until(lambda: any(each.is_frozen for each in StudyFolder.all(consortium.members["a"].home)))
        consortium.stop_site("a")
        files["a"].write_text("other,columns\n")
        consortium.serve({"a": files["a"]}, policy_of(100))
        totals = sites.ask(request_for(study, schedule(study)[0]))["sums"]
        assert totals[:2].sum() / ROW_BOUND / TOTALS_WEIGHTS[0] == pytest.approx(600, abs=30)
    await_closed(consortium, consortium.analyst.statuses()[0].id)
    assert not list(tmp_path.glob("member-*/snapshots/*"))
