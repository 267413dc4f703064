"""What a steward's consent covers, and what can be learnt without it. Real daemons, and the steward's own commands."""

import json
import os
import pwd
import re
import shutil
from contextlib import closing
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from fedinla.errors import RefusalError
from fedinla.plan import Plan
from fedinla.questions import set_up_request
from fedinla.sites import Summary
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_client.audit.events import Answered, Asked, Decided
from fedinla_client.policy import Policy
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.review import Review
from fedinla_server.coordinator import serving
from fedinla_server.fitting import fit
from fedinla_server.home import Home
from fedinla_server.settings import Settings
from fedinla_server.store.studies import Studies
from tests.federation.consortium import Consortium, answer_with
from tests.federation.processes import run, until
from tests.privacy.patients import study_of

AUTOMATIC = Policy(approval="automatic")
ALONE = Policy(min_sites=1, require_secure_aggregation=False)
AGE, WAITING = study_of("y ~ age"), "its steward has not approved the study"
DESCRIBE = set_up_request("describe", AGE, Plan(sites=("a",)))


def rows(seed, count=60):
    rng, row = np.random.default_rng(seed), np.arange(count)
    columns = {"age": rng.normal(60, 9, count), "bp": rng.normal(130, 9, count), "y": rng.normal(size=count)}
    return pd.DataFrame({"id": 1000 * (seed + 1) + row, "hiv": row % 2, **columns})


def saved(folder, **frames):
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}-export.csv", index=False)
    return {name: folder / f"{name}-export.csv" for name in frames}


def steward(consortium, *words, site="a", code=0):
    return run("fedinla", "site", *words, "--home", consortium.members[site].home, code=code)


def waiting(consortium, study, site="a"):
    folder = StudyFolder(consortium.members[site].home, study)
    until(lambda: folder in StudyFolder.undecided(folder.home))
    return folder


def answers(folder):
    return sum(isinstance(event, Answered) for event in folder.log.events(folder.id))


def sum_of_ages(result):
    return result.plan.rows * result.plan.columns["age"].mean


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    """Four sites that approve automatically have answered one study. One patient at `a` has no blood pressure."""
    folder = tmp_path_factory.mktemp("studied")
    frames = {name: rows(seed) for seed, name in enumerate("abcd")}
    frames["a"].loc[17, "bp"] = np.nan
    with Consortium(folder, grace=timedelta(0)) as consortium:
        first = consortium.serve(saved(folder, **frames), AUTOMATIC).result(consortium.submit(AGE))
        consortium.stop_site("a")
        export = frames["a"].sample(frac=1, random_state=0).iloc[:, ::-1].assign(ward="x")
        yield consortium.serve(saved(folder, a=export), AUTOMATIC), frames, first


@pytest.mark.slow
def test_subtracting_two_studies_shows_one_patient_only_if_the_steward_agrees(studied):
    consortium, frames, first = studied
    second = study_of("y ~ age + bp")
    declined = consortium.submit(second)
    waiting(consortium, declined).decide(approved=False)
    with pytest.raises(RefusalError, match=r"declined the study\. .* the same `subset`"):
        consortium.result(declined)

    study = consortium.submit(second)
    folder = waiting(consortium, study)
    told = until(lambda: (reason := consortium.analyst.status(study).waiting.get("a", "")).count("subset") and reason)
    assert not any(map(str.isdigit, told))
    assert "by fewer than 3 people" in steward(consortium, "approve").stdout
    assert answers(folder) == 0
    folder.decide(approved=True)
    assert sum_of_ages(first) - sum_of_ages(consortium.result(study)) == pytest.approx(frames["a"].age[17])


def test_leaving_out_one_site_waits_for_the_stewards_and_the_same_rows_do_not(studied):
    consortium, _, first = studied
    study = consortium.submit(AGE, sites="abc")
    for site in "abc":
        folder = waiting(consortium, study, site)
        assert "by 'd' alone" in folder.description
        assert answers(folder) == 0
    until(lambda: "the same sites" in consortium.analyst.status(study).waiting["b"])
    consortium.analyst.cancel(study)
    assert consortium.result(consortium.submit(study_of("y ~ age + hiv"))).plan.rows == first.plan.rows


def test_the_log_has_the_points_and_no_round_stays_in_the_store(studied):
    consortium, _, _ = studied
    study = consortium.submit(AGE)
    consortium.result(study)
    events = StudyFolder(consortium.members["b"].home, study).log.events(study)
    asked = [event for event in events if isinstance(event, Asked) and event.points]
    assert asked
    assert all(len(each.arguments[name].values) == each.points for each in asked for name in ("theta", "x"))
    assert Plan.from_json([each.plan for each in events if isinstance(each, Asked) and each.plan][-1]).rows == 240
    a_round = re.compile(rb'"d": \d+\}\{\}')  # the bytes that each site sent, and then no labels
    until(lambda: not any(a_round.search(path.read_bytes()) for path in consortium.home.folder.glob("store.sqlite*")))


def test_of_two_studies_that_arrive_together_and_differ_by_one_person_s_visits_only_one_runs(impatient, tmp_path):
    visits = rows(0, count=120).assign(id=np.arange(120) // 4, hiv=np.arange(120) // 4 % 2)
    visits.loc[visits.id == 7, "bp"] = np.nan
    impatient.serve(saved(tmp_path, a=visits), ALONE.model_copy(update={"approval": "automatic", "person": "id"}))
    studies = {impatient.submit(study) for study in (AGE, study_of("y ~ age + bp"))}
    home = impatient.members["a"].home
    (held,) = until(lambda: [folder for folder in StudyFolder.undecided(home) if folder.review.reasons])
    (other,) = studies - {held.id}
    impatient.result(other)
    assert f"study {other} by fewer than 3 people" in held.description
    assert answers(held) == 0


def test_no_yes_or_no_leaves_before_the_steward_decides(impatient, tmp_path):
    """Patient 1018 has no HIV, so the logarithm is undefined. Patient 1017 has."""
    impatient.serve(saved(tmp_path, a=rows(0)), ALONE)
    probes = [f"y ~ log(abs(id - {id}) + hiv)" for id in (1017, 1018)]
    studies = [impatient.submit(study_of(formula)) for formula in (*probes, "y ~ I(id == 1017)", "y ~ agee")]
    folders = [waiting(impatient, study) for study in studies]
    for study in studies:
        status = impatient.analyst.status(study)
        assert (status.state, dict(status.waiting), status.failure.message) == (pb.STATE_PROPOSED, {"a": WAITING}, "")
    assert ["cannot run" in folder.description for folder in folders] == [False, True, True, True]
    for folder in folders[:2]:
        folder.decide(approved=False)
    assert len({impatient.ended(study).failure.message for study in studies[:2]}) == 1
    folders[2].decide(approved=True)
    with pytest.raises(RefusalError, match="min_cell"):
        impatient.result(studies[2])


def test_the_terms_alone_are_refused_at_once(impatient, tmp_path):
    with pytest.raises(RefusalError, match="min_sites") as caught:
        impatient.serve(saved(tmp_path, a=rows(0, count=5)), Policy()).result(impatient.submit(AGE))
    assert "min_rows" not in str(caught.value)


def test_an_error_has_no_word_of_the_file(impatient, tmp_path):
    (tmp_path / "hiv-clinic.csv").write_text("Smyth,61,1\nJones,50,0\n")
    study = impatient.serve({"a": tmp_path / "hiv-clinic.csv"}).submit(study_of("Smith ~ 1"))
    message = impatient.ended(study).failure.message
    assert message.startswith("Site 'a': there is no column 'Smith'.")
    assert "Smyth" not in message
    assert "hiv" not in message
    assert "Did you mean 'Smyth'" in StudyFolder(impatient.members["a"].home, study).failures()[0].detail


def test_an_approval_is_for_the_rows_that_were_shown_and_a_cut_log_is_found(impatient, tmp_path):
    files = saved(tmp_path, a=rows(0))
    folder = waiting(impatient.serve(files, ALONE), impatient.submit(AGE))
    saved(tmp_path, a=rows(0)[:20])
    impatient.stop_site("a")
    impatient.serve(files, ALONE)
    assert "60 complete rows" in steward(impatient, "approve", folder.id, "--by", "Grace").stderr
    until(lambda: "20 complete rows" in folder.description)
    assert "approved this study before" in waiting(impatient, folder.id).description
    assert answers(folder) == 0
    saved(tmp_path, a=rows(0)[:20][::-1])
    folder.decide(approved=True)
    assert impatient.result(folder.id).plan.rows == 20

    until(lambda: set(Studies(impatient.home.database).stances(folder.id).values()) == {pb.Position.STANCE_CLOSED})
    account = pwd.getpwuid(os.getuid()).pw_name
    assert f"Approved by the steward, Grace (account {account})" in steward(impatient, "audit").stdout
    log = folder.log.path
    lines = shutil.copy(log, tmp_path / "aside").read_text().splitlines(keepends=True)
    log.write_text("".join(lines[:-3]))
    audit = steward(impatient, "audit", code=2)
    assert f"study {folder.id} (3 lines)" in audit.stderr
    assert "intact" not in audit.stdout
    steward(impatient, "audit", "--earlier", tmp_path / "aside")
    (folder.home / "studies" / folder.id / "receipts.txt").unlink()  # as in a home of the first release
    log.write_text("".join(lines[:-2]))
    assert "its last answer" in steward(impatient, "audit", code=2).stderr


def test_an_approval_from_the_first_release_holds_for_no_rows_until_the_study_has_started(impatient, tmp_path):
    files = saved(tmp_path, a=rows(0))
    folder = waiting(impatient.serve(files, ALONE), impatient.submit(AGE))
    impatient.stop_site("a")
    records = folder.home / "studies" / folder.id
    proposal = json.loads((records / "proposal.json").read_text())
    first_keys = {key: proposal[key] for key in ("format", "digest", "description", "salt")}
    (records / "proposal.json").write_text(json.dumps(first_keys))
    (records / "decision.json").write_text(json.dumps({"format": 1, "digest": folder.digest, "approved": True}))
    waiting(impatient.serve(files, ALONE), folder.id).decide(approved=True)
    assert impatient.result(folder.id).plan.format == 1


def test_a_withdrawal_ends_the_study_without_a_further_question(impatient, tmp_path):
    with impatient.serve(saved(tmp_path, a=rows(0))).borrowed_sites(AGE) as sites:
        sites.ask(DESCRIBE)
        (study,) = json.loads(steward(impatient, "withdraw", "--json").stdout)
        steward(impatient, "withdraw", study["id"])
        folder = StudyFolder(impatient.members["a"].home, study["id"])
        until(folder.failures)
        with pytest.raises(RefusalError, match="Its steward has withdrawn"):
            sites.ask(DESCRIBE)
    assert answers(folder) == 1
    assert "is open at this site" in steward(impatient, "withdraw", study["id"], code=2).stderr


def test_an_answer_that_is_being_computed_at_a_withdrawal_stays(impatient, tmp_path, monkeypatch):
    def answer(site, request):
        StudyFolder.open(impatient.members[site].home)[0].withdraw("Grace")
        return Summary({name: np.zeros(shape) for name, shape in request.expects.items()})

    answer_with(monkeypatch, answer)
    study = impatient.serve(saved(tmp_path, a=rows(0))).submit(AGE)
    with pytest.raises(RefusalError, match="withdrawn"):
        impatient.result(study)
    assert answers(StudyFolder(impatient.members["a"].home, study)) == 0


def test_a_restored_backup_revives_no_closed_study(tmp_path):
    files = saved(tmp_path, a=rows(0))
    with Consortium(tmp_path, grace=timedelta(0)) as consortium:
        consortium.serve(files).join("away")
        study = consortium.submit(AGE, sites=["a", "away"])
        folder = StudyFolder(consortium.members["a"].home, study)
        until(lambda: folder.is_approved)
        consortium.home.back_up(tmp_path / "backup")
        consortium.analyst.cancel(study)
        until(lambda: folder.closed_as)
        until(lambda: [path.name for path in (folder.home / "history").iterdir()] == ["key.json"])
    restored, address = Home.open(tmp_path / "backup"), consortium.home.advertise
    with closing(restored.database), serving(restored, address, Settings(grace=timedelta(0)), fit) as coordinator:
        consortium.coordinator = coordinator
        with consortium.serve(files), pytest.raises(RefusalError, match="has closed this study"):
            consortium.result(study)
    assert answers(folder) == 0


def test_an_approval_that_comes_as_the_study_is_described_is_kept(tmp_path):
    """The steward decides at the worst moment: as soon as the description can be read and the folder is free."""

    class Watched(StudyFolder):
        def _locked(self):
            if self.is_proposed:
                steward.decide(True)
            return super()._locked()

    steward = StudyFolder(tmp_path, "0123456789ab")
    Watched(tmp_path, steward.id).propose("0" * 64, Review("A study"))
    assert not any(isinstance(each, Decided) for each in steward.log.events(steward.id)) or steward.is_approved
    steward.decide(True)
    assert steward.is_approved
