"""Faults that a study survives with the undisturbed result, and faults that must end it by name."""

import os
import resource
import shutil
import signal
import sqlite3
import sys
from contextlib import closing
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest

from fedinla.errors import FedinlaError, InputError
from fedinla.wire.v1 import federation_pb2 as pb
from tests.federation.consortium import FILES, QUICK, assert_same_posterior
from tests.federation.processes import Command, run, until

pytestmark = pytest.mark.faults


@pytest.fixture(scope="module")
def undisturbed(shared_deployment):
    """Its result, and the private effects at one site."""
    shared_deployment.mend()
    study = shared_deployment.submit()
    return shared_deployment.result(study), shared_deployment.private(study, "UK")


@pytest.fixture
def assert_undisturbed(deployment, undisturbed):
    def check(study):
        result, (expected, private) = deployment.result(study), undisturbed
        assert_same_posterior(result, expected)
        for key in ("rounds", "bytes_sent", "rows"):
            assert result.summary[key] == expected.summary[key]
        own = deployment.private(study, "UK").effects["site:region"]
        np.testing.assert_allclose(own.values, private.effects["site:region"].values, atol=1e-6)

    return check


def test_the_coordinator_is_killed_again_and_again(deployment, undisturbed, assert_undisturbed, tmp_path):
    proxy, study = deployment.proxies["UK"], deployment.submit_and_hold("UK", rounds=0)  # Before it has accepted.
    flags = "--wait", "--no-report", "--out", tmp_path / "out", "--home", deployment.folder / "ada"
    waiting = Command("fedinla", "result", study, *flags)
    for rounds in (2, undisturbed[0].summary["rounds"] - 3):
        deployment.coordinator.kill()
        proxy.cut()
        proxy.hold_after(0)
        deployment.start_coordinator()
        deployment.advance(study, "UK", rounds)
    deployment.coordinator.kill()
    proxy.cut()
    deployment.start_coordinator()
    assert_undisturbed(study)
    assert deployment.coordinator.events("round finished")[0]["round"] > rounds  # The others were replayed.
    assert "Intercept" in waiting.wait().stdout


def test_sigterm_stops_both_daemons_cleanly_in_mid_study(deployment, assert_undisturbed):
    study = deployment.submit_and_hold("UK")
    for process in (deployment.sites["Italy"], deployment.coordinator):
        assert process.terminate().wait(0).events("stopped")
    deployment.mend()
    assert_undisturbed(study)


def test_a_backup_taken_in_mid_study_finishes_it(deployment, assert_undisturbed, tmp_path):
    study = deployment.submit_and_hold("UK")
    deployment.operate("backup", tmp_path / "backup")
    deployment.coordinator.kill()
    shutil.rmtree(deployment.folder / "hub")
    shutil.copytree(tmp_path / "backup", deployment.folder / "hub")
    deployment.mend()
    assert_undisturbed(study)


def test_a_site_is_killed(deployment, undisturbed, assert_undisturbed):
    study = deployment.submit_and_hold("UK", rounds=6)
    deployment.sites["UK"].kill()
    deployment.proxies["UK"].cut()
    until(lambda: dict(deployment.analyst.status(study).waiting) == {"UK": "it is not connected"})
    deployment.start_site("UK")
    assert_undisturbed(study)
    assert "intact" in run("fedinla", "site", "audit", "--home", deployment.folder / "UK").stdout


@pytest.mark.parametrize(("direction", "unmasked"), [("up", False), ("down", False), ("up", True)])
def test_connections_are_cut_in_mid_message(deployment, undisturbed, direction, unmasked):
    proxy = deployment.proxies["UK"]
    connections = proxy.connections
    proxy.cut_after(4001, direction)
    study = deployment.submit(unmasked=unmasked)
    assert proxy.sprung.wait(60)
    proxy.cut_after(8001, direction)
    assert_same_posterior(deployment.result(study), undisturbed[0])
    assert proxy.connections >= connections + 2


def test_a_stalled_site_is_waited_for(deployment, assert_undisturbed):
    study = deployment.submit_and_hold("UK")
    os.kill(deployment.sites["UK"].pid, signal.SIGSTOP)
    try:
        deployment.proxies["UK"].release()
        until(lambda: dict(deployment.analyst.status(study).waiting) == {"UK": "it is computing its answer"})
    finally:
        os.kill(deployment.sites["UK"].pid, signal.SIGCONT)
    assert_undisturbed(study)


@pytest.mark.skipif(sys.platform != "linux", reason="sets another process's limit on file size")
def test_a_full_disk_pauses_the_study_and_leaves_the_store_whole(deployment, assert_undisturbed):
    study, pid = deployment.submit_and_hold("UK"), deployment.coordinator.pid
    store = deployment.folder / "hub" / "store.sqlite"
    roomy = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (store.with_suffix(".sqlite-wal").stat().st_size + 1000, roomy[1]))
    try:
        deployment.proxies["UK"].release()
        assert "must free space" in until(lambda: deployment.analyst.status(study).trouble)
        with closing(sqlite3.connect(store)) as sql:
            assert sql.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, roomy)
    assert_undisturbed(study)


@pytest.mark.skipif(sys.platform != "linux", reason="sets another process's limit on file size")
def test_a_full_disk_at_a_site_stops_the_study_by_name_and_leaves_the_log_whole(deployment, assert_undisturbed):
    study, pid, home = deployment.submit_and_hold("UK"), deployment.sites["UK"].pid, deployment.folder / "UK"
    roomy = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, ((home / "audit.jsonl").stat().st_size + 50, roomy[1]))
    try:
        deployment.proxies["UK"].release()
        with pytest.raises(FedinlaError, match=r"^Site 'UK': The site cannot write its audit log \(File") as caught:
            deployment.result(study)
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, roomy)
    assert str(home) not in str(caught.value)
    assert_undisturbed(deployment.submit())
    assert "intact" in run("fedinla", "site", "audit", "--home", home).stdout


def test_a_site_that_returns_with_other_rows_stops_the_study(deployment):
    study = deployment.submit_and_hold("UK")
    deployment.sites["UK"].kill()
    deployment.proxies["UK"].cut()
    shutil.copy(FILES["Italy"], deployment.files["UK"])
    deployment.start_site("UK")
    with pytest.raises(InputError, match="Site 'UK': Its data changed during the study"):
        deployment.result(study)
    deployment.sites["UK"].kill()


def test_deadlines_fail_a_study_by_name(deployment):
    deployment.coordinator.kill()
    deployment.start_coordinator("--away-deadline", "0.5s", "--answer-deadline", "0.7s")
    deployment.coordinator.await_event("site connected", count=3)
    try:
        with deployment.join("mute").connect() as link:
            agendas = link.participation.Attend(pb.Offer())
            next(agendas)
            stalled = deployment.submit(QUICK, ["mute"])
            link.participation.Report(pb.Position(id=stalled, stance=pb.Position.STANCE_ACCEPTED))
            with pytest.raises(FedinlaError, match=r"^Site 'mute' has not answered in 0\.7 seconds\. No site"):
                deployment.result(stalled)
        with pytest.raises(FedinlaError, match=r"^Site 'mute' has stayed away for 0\.5 seconds\. No site"):
            deployment.result(deployment.submit(QUICK, ["France", "mute"]))
    finally:
        deployment.coordinator.kill()


def test_metrics_count_studies_sites_and_rounds(deployment):
    deployment.coordinator.kill()
    deployment.start_coordinator("--metrics", "127.0.0.1:0")
    address = deployment.coordinator.await_event("serving metrics")["bind"]
    rounds = deployment.result(deployment.submit(QUICK)).summary["rounds"]
    with build_opener(ProxyHandler({})).open(f"http://{address}/metrics") as page:
        metrics = dict(line.split() for line in page.read().decode().splitlines() if line.startswith("fedinla"))
    finished = sum(status.state == pb.STATE_FINISHED for status in deployment.analyst.statuses())
    assert float(metrics['fedinla_studies{state="finished"}']) == finished
    assert float(metrics["fedinla_sites_connected"]) == 3
    assert float(metrics["fedinla_rounds_total"]) == rounds
