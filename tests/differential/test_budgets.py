"""A data set's budget, in a real consortium."""

import json
import shutil

import numpy as np
import pytest

import fedinla
from fedinla.errors import FedinlaError, RefusalError
from fedinla.questions.accounting import rho_of
from fedinla.questions.noisy import schedule
from fedinla.study import Study
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_client.audit import narrate
from fedinla_client.policy import Policy
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.ledger import Ledger
from tests.differential.sites import LOGISTIC, answers, await_closed, files_in, pin, policy_of, table
from tests.differential.studies import request_for
from tests.federation.processes import run, until

ONE = rho_of(1, 1e-6)
REQUESTS = [request_for(LOGISTIC, each, np.zeros) for each in schedule(LOGISTIC)]


@pytest.fixture
def files(tmp_path):
    return files_in(tmp_path)


def spent(consortium, site="a"):
    return Ledger(consortium.members[site].home).spent("rows", "")


def finish(consortium, study, **options):
    submitted = consortium.submit(study, **options)
    await_closed(consortium, submitted)
    return consortium.result(submitted)


@pytest.mark.slow
def test_studies_add_up_to_the_budget_and_what_is_left_can_be_spent(consortium, files):
    consortium.serve(files, policy_of(1.5))
    ada = fedinla.connect(consortium.members["ada"].home)
    assert ada.sites().budgets["a"] == {"rows": {"epsilon": 1.5, "delta": 1e-6, "epsilon_left": 1.5}}
    finish(consortium, table())
    left = ada.sites().budgets["a"]["rows"]["epsilon_left"]
    assert rho_of(left, 1e-6) <= rho_of(1.5, 1e-6) - ONE < rho_of(left + 0.001, 1e-6)
    with pytest.raises(RefusalError, match=f"budget .the study takes ε = 1.2, and 'rows' has ε = {left} left"):
        finish(consortium, table(epsilon=1.2))
    assert spent(consortium) == pytest.approx(ONE)
    finish(consortium, table(epsilon=left))
    assert ada.sites().budgets["a"]["rows"]["epsilon_left"] < 0.05
    told = "\n".join(narrate(consortium.members["a"].home / "audit.jsonl"))
    assert f"Spent ρ = {ONE:.4g} of rows, for 1 of 1 noisy release. A further study could take ε = {left}." in told


def test_a_budget_refuses_a_study_without_noise_and_an_old_policy_a_private_one(consortium, files):
    consortium.serve({"a": files["a"]}, policy_of(approval="manual", min_sites=1, require_secure_aggregation=False))
    consortium.serve({"b": files["b"]}, Policy(min_sites=1, require_secure_aggregation=False))
    for file in files.values():
        file.unlink()  # so neither refusal can have come from a row
    with pytest.raises(RefusalError, match="'rows' serves only differentially private studies"):
        finish(consortium, Study.from_keys({"formula": "died ~ age", "family": "binomial"}), sites=["a"])
    with pytest.raises(RefusalError, match=r"min_cell and the other rules on rows cannot be judged.*\[budget.rows\]"):
        finish(consortium, table(), sites=["b"])


def test_the_whole_cost_is_reserved_and_what_is_not_released_is_given_back(consortium, files):
    consortium.serve(files, policy_of(1.0))
    with consortium.borrowed_sites(LOGISTIC) as sites:
        sites.ask(REQUESTS[0])
        with pytest.raises(RefusalError, match="has ε = 0 left"):
            finish(consortium, table(epsilon=0.1))
    await_closed(consortium, consortium.analyst.statuses()[0].id)
    assert spent(consortium) == pytest.approx(schedule(LOGISTIC)[0].rho)


def test_a_repeated_request_gets_the_stored_answer_and_another_is_refused(consortium, files):
    consortium.serve(files, policy_of())
    with consortium.borrowed_sites(LOGISTIC) as sites:
        first = [sites.ask(each)["sums"] for each in REQUESTS[:2]]
        consortium.stop_site("a")
        consortium.serve({"a": files["a"]}, policy_of())
        assert all(np.array_equal(sites.ask(each)["sums"], sums) for each, sums in zip(REQUESTS, first, strict=False))
        with pytest.raises(RefusalError, match="Release 1 of this study has been made, for another request"):
            sites.ask(request_for(LOGISTIC, schedule(LOGISTIC)[1], np.ones))


@pytest.mark.parametrize(
    ("pinned", "options", "variance"),
    [("abc", {}, 1.5), ("ab", {}, 3), ("abc", {"unmasked": True}, 3), ("abcd", {"at_least": 3}, 1.5)],
)
def test_noise_is_shared_only_under_masks_among_pinned_sites_that_take_part(
    consortium, files, pinned, options, variance
):
    consortium.serve(files, policy_of(require_secure_aggregation=False))
    if "d" in pinned:
        consortium.serve({"d": files["a"]}, Policy())
    pin(consortium, pinned)
    with consortium.borrowed_sites(LOGISTIC, **options) as sites:
        assert sites.ask(REQUESTS[0])["variance"] == pytest.approx([variance])


def test_an_older_site_is_named_before_anything_is_spent(consortium, files):
    consortium.serve(files, policy_of()).join("old")
    consortium.home.members.offer("old", ["rows"], pb.Release(version="0.2", features=["at-least"]))
    with pytest.raises(RefusalError, match=r"'old' must upgrade.*privacy"):
        consortium.submit(table())
    assert not list(consortium.folder.glob("member-*/ledger.json"))


def restore(consortium, files, backup):
    home = consortium.members["a"].home
    consortium.stop_site("a")
    shutil.rmtree(home)
    shutil.copytree(backup, home)
    consortium.serve({"a": files["a"]}, policy_of(1.2))


@pytest.mark.slow
def test_a_restored_home_is_charged_what_the_coordinator_remembers(consortium, files, tmp_path):
    consortium.serve(files, policy_of(1.2))
    backup = shutil.copytree(consortium.members["a"].home, tmp_path / "backup")
    finish(consortium, table())
    restore(consortium, files, backup)
    assert spent(consortium) == 0
    with pytest.raises(RefusalError, match=r"'a'.* left at that δ"):
        finish(consortium, table())
    assert spent(consortium) == pytest.approx(ONE)


def test_a_home_restored_within_a_study_draws_no_noise_twice_and_gets_nothing_back(consortium, files, tmp_path):
    consortium.serve(files, policy_of(1.2))
    with consortium.borrowed_sites(LOGISTIC) as sites:
        sites.ask(REQUESTS[0])
        backup = shutil.copytree(consortium.members["a"].home, tmp_path / "backup")
        sites.ask(REQUESTS[1])
        restore(consortium, files, backup)
        with pytest.raises(RefusalError, match="no record of an earlier release"):
            sites.ask(REQUESTS[2])
    await_closed(consortium, consortium.analyst.statuses()[0].id)
    assert spent(consortium) == pytest.approx(ONE)


def test_a_lost_answer_is_not_drawn_again(consortium, files):
    consortium.serve(files, policy_of())
    with consortium.borrowed_sites(LOGISTIC) as sites:
        sites.ask(REQUESTS[0])
        next(consortium.members["a"].home.glob("studies/*/release-0.json")).unlink()
        with pytest.raises(RefusalError, match="never draws the noise twice"):
            sites.ask(REQUESTS[0])


@pytest.mark.slow
def test_a_lost_ledger_fails_closed_until_the_steward_rebuilds_it(consortium, files, tmp_path):
    consortium.serve(files, policy_of())
    home = consortium.members["a"].home
    finish(consortium, table())
    (home / "site.toml").write_text("[policy.budget.rows]\nepsilon = 4\ndelta = 1e-6\n")
    for damage in (lambda file: file.write_text("{"), lambda file: file.unlink()):
        damage(home / "ledger.json")
        with pytest.raises(FedinlaError, match="ledger is damaged, missing or out of date") as refused:
            finish(consortium, table())
        assert str(home) not in str(refused.value)
        assert "--rebuild" in run("fedinla", "site", "budget", "--home", home, code=2).stderr
        (shown,) = json.loads(run("fedinla", "site", "budget", "--rebuild", "--json", "--home", home).stdout)
        assert shown["rho"] == pytest.approx(ONE) and shown["epsilon_spent"] == 1
    finish(consortium, table())
    left = json.loads(run("fedinla", "site", "budget", "--json", "--home", home).stdout)[0]["epsilon_left"]
    assert f"rows: ε = {left} left of 4" in run("fedinla", "sites", "--home", consortium.members["ada"].home).stdout


@pytest.mark.slow
def test_the_steward_reads_the_cost_and_a_waiting_study_reserves_nothing(consortium, files):
    files["a"].write_text(files["a"].read_text() + "1,2\n")
    consortium.serve({"a": files["a"]}, policy_of(1.0, approval="manual"))
    consortium.serve({name: files[name] for name in "bc"}, policy_of())
    home, studies = consortium.members["a"].home, [consortium.submit(table()) for _ in range(2)]
    until(lambda: len(StudyFolder.undecided(home)) == 2)
    told = StudyFolder(home, studies[0]).description
    assert "ε = 1 was left. After it, a study could take ε = 0." in told and "1 row left out" in told
    assert spent(consortium) == 0
    for study in studies:
        StudyFolder(home, study).decide(approved=True)
    assert sorted(consortium.ended(study).state for study in studies) == [pb.STATE_FINISHED, pb.STATE_FAILED]
    assert sum(len(answers(home, study)) for study in studies) == 1
