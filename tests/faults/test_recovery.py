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
from tests.federation.consortium import FILES, QUICK, assert_same_posterior
from tests.federation.processes import Command, run, until

pytestmark = pytest.mark.faults


@pytest.fixture(scope="module")
def undisturbed(shared_deployment):
    """Its result, and the private effects at one site."""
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
    proxy.cut_after(4001, direction)
    study, connections = deployment.submit(unmasked=unmasked), proxy.connections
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


def test_a_site_that_returns_with_other_rows_stops_the_study(deployment):
    study = deployment.submit_and_hold("UK")
    deployment.sites["UK"].kill()
    deployment.proxies["UK"].cut()
    shutil.copy(FILES["Italy"], deployment.files["UK"])
    deployment.start_site("UK")
    with pytest.raises(InputError, match="Site 'UK': Its data changed during the study"):
        deployment.result(study)
    deployment.sites["UK"].kill()


def test_deadlines_fail_a_study_by_name_and_metrics_count_it(deployment):
    deployment.coordinator.kill()
    deployment.start_coordinator("--away-deadline", "1s", "--answer-deadline", "2s", "--metrics", "127.0.0.1:0")
    deployment.coordinator.await_event("site connected", count=3)
    stalled = deployment.submit_and_hold("UK")
    deployment.join("absent")
    with pytest.raises(FedinlaError, match=r"^Site 'absent' has stayed away for 1 second\. No site"):
        deployment.result(deployment.submit(QUICK, ["France", "absent"]))
    with pytest.raises(FedinlaError, match=r"^Site 'UK' has not answered in 2 seconds\. No site"):
        deployment.result(stalled)
    address = deployment.coordinator.await_event("serving metrics")["bind"]
    with build_opener(ProxyHandler({})).open(f"http://{address}/metrics") as page:
        metrics = dict(line.split() for line in page.read().decode().splitlines() if line.startswith("fedinla"))
    assert float(metrics['fedinla_studies{state="failed"}']) >= 2
    assert float(metrics["fedinla_sites_connected"]) == 3
    assert float(metrics["fedinla_rounds_total"]) == deployment.analyst.status(stalled).rounds > 0
    deployment.coordinator.kill()
