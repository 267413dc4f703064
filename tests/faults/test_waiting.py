"""An analyst who waits gets the result although the coordinator is killed."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import fedinla
from fedinla.consortium.analyst import propose
from fedinla.consortium.member import Member
from fedinla.posterior.consortium import Consortium
from fedinla_client import demo
from fedinla_server.store.database import Database
from fedinla_server.store.studies import Studies
from tests.federation.consortium import FILES, QUICK
from tests.federation.processes import PATIENCE, Command, until
from tests.federation.proxy import Proxy


@pytest.mark.slow
def test_python_and_the_command_wait_through_a_restart(deployment):
    home, told = deployment.folder / "ada", []
    ada = fedinla.connect(home)
    deployment.proxies["UK"].hold_after(0)
    command = Command("fedinla", "submit", demo.STUDY, "--wait", "--home", home)
    (study,) = until(lambda: list(ada.studies().index))
    until(lambda: study in command.stderr)
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(ada.wait, study, timeout=PATIENCE, progress=told.append)
        deployment.coordinator.kill()
        until(lambda: "No answer" in command.stderr and any("No answer" in line for line in told))
        with pytest.raises(TimeoutError, match="No answer from the coordinator"):
            ada.wait(study, timeout=0.1)
        deployment.mend()
        np.testing.assert_allclose(waiting.result().fixed, fedinla.fit(demo.STUDY, FILES).fixed, atol=1e-4)
    assert command.wait().stdout == f"{study}\n"


@pytest.mark.slow
def test_submitting_waits_for_a_coordinator_that_is_away(deployment, capsys):
    home = deployment.folder / "ada"
    ada = fedinla.connect(home)
    before = set(ada.studies().index)
    deployment.coordinator.kill()
    command = Command("fedinla", "submit", demo.STUDY, "--home", home)
    with ThreadPoolExecutor() as threads:
        submitting = threads.submit(ada.submit, demo.STUDY)
        with pytest.raises(fedinla.FedinlaError, match=r"No answer.*Before you submit again"):
            ada.submit(demo.STUDY, timeout=0)
        until(lambda: "Trying again" in command.stderr)
        until(lambda: "Trying again" in capsys.readouterr().err)
        deployment.mend()
        submitted = {submitting.result(), command.wait().stdout.strip()}
    assert set(ada.studies().index) - before == submitted
    for study in submitted:
        ada.cancel(study)


@pytest.mark.slow
def test_a_submission_whose_reply_is_lost_with_the_coordinator_makes_one_study(deployment):
    proxy, member = Proxy(deployment.port), Member.load(deployment.folder / "ada")
    ada = Consortium(replace(member, address=replace(member.address, port=proxy.port)))
    before = {status.id for status in deployment.analyst.statuses()}
    proxy.hold_after(0, "down")
    with ThreadPoolExecutor() as threads:
        submitting = threads.submit(ada.submit, demo.STUDY)
        # The replies pass a few bytes at a time until the study has arrived, so its own never does.
        while proxy.sprung.wait(PATIENCE) and {status.id for status in deployment.analyst.statuses()} == before:
            proxy.hold_after(40, "down")
        deployment.coordinator.kill()
        proxy.cut()
        assert not submitting.done()
        deployment.mend()
        study = submitting.result(PATIENCE)
    assert {status.id for status in deployment.analyst.statuses()} - before == {study}
    deployment.analyst.cancel(study)
    proxy.close()


@pytest.mark.slow
def test_more_running_studies_than_a_restarted_coordinator_has_room_for_all_finish(deployment):
    deployment.coordinator.kill()
    deployment.sites["UK"].kill()
    with closing(Database(deployment.folder / "hub" / "store.sqlite")) as database:
        studies = [propose(QUICK.to_json(), "exact", "rows", sorted(FILES)) for _ in range(4)]
        for proposal in studies:
            proposal.analyst = "ada"
            Studies(database).add(proposal)
            Studies(database).start(proposal)
    deployment.start_coordinator("--open-calls", "16")
    deployment.coordinator.await_event("study queued", 2)
    deployment.mend()
    assert len({deployment.result(each.id).fixed.values.tobytes() for each in studies}) == 1
