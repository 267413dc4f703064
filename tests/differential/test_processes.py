"""Private studies among real processes."""

import json
from contextlib import closing

import pytest

from fedinla.questions.accounting import rho_of
from fedinla_client.audit.events import Charged
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.ledger import Ledger
from tests.differential.sites import answers, files_in
from tests.differential.studies import study_of
from tests.faults.deployment import Deployment
from tests.federation.processes import run, until

pytestmark = pytest.mark.slow
BUDGET = "[budget.rows]\nepsilon = 1\ndelta = 1e-6\n"


def test_a_killed_site_sends_the_same_bytes_again_and_is_charged_once(tmp_path):
    columns = {"deaths": {"range": [0, 200]}, "uvb": {"range": [-10, 15]}}
    study = study_of(formula="deaths ~ uvb", family="poisson", columns=columns)
    with closing(Deployment(tmp_path)) as deployment:
        deployment.policy.write_text(deployment.policy.read_text() + BUDGET)
        for site in deployment.sites.values():
            site.kill()
        deployment.mend()
        held, home = deployment.submit_and_hold("Italy", rounds=2, study=study, unmasked=True), tmp_path / "UK"
        rounds = deployment.analyst.status(held).rounds
        until(lambda: len(answers(home, held)) > rounds)
        # The coordinator keeps only finished rounds, so it has to ask for the open one again.
        deployment.sites["UK"].kill()
        deployment.coordinator.kill()
        deployment.mend()
        assert deployment.result(held).summary["privacy"]["epsilon"] == 1
        until(lambda: not Ledger(home).charges()[held].is_open)
    sent = [(each.request, each.digest) for each in answers(home, held)]
    assert len(sent) > len(set(sent)) == 10
    assert Ledger(home).spent("rows", "") == pytest.approx(rho_of(1, 1e-6))
    logged = [each.charge for each in StudyFolder(home, held).log.events(held) if isinstance(each, Charged)]
    assert sum(each.is_open for each in logged) == 1


def test_a_rehearsal_applies_the_policys_budget(tmp_path):
    keys = '[describe]\ncolumns = ["age"]\n[columns.age]\nrange = [18, 100]\n[privacy]\ndelta = 1e-6\nepsilon = '
    (tmp_path / "policy.toml").write_text(BUDGET)
    words = "fedinla", "rehearse", "study.toml", *files_in(tmp_path).values(), "--policy", "policy.toml", "--no-report"
    (tmp_path / "study.toml").write_text(keys + "1")
    assert json.loads(run(*words, "--out", "one", "--json", cwd=tmp_path).stdout)["privacy"]["epsilon"] == 1
    (tmp_path / "study.toml").write_text(keys + "2")
    assert "'rows' has ε = 1 left" in run(*words, "--out", "two", cwd=tmp_path, code=2).stderr
    check = "fedinla", "check", "study.toml", "a.csv", "--policy", "policy.toml"
    assert "'rows' has ε = 1 left" in run(*check, cwd=tmp_path, code=2).stderr
