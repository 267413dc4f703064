import os
import signal
import socket
import sys

import numpy as np
import pytest

from fedinla import methods
from fedinla.backends.cluster import DaskSites
from fedinla.backends.fitting import fit_in_process
from fedinla.cluster import connection
from fedinla.errors import FedinlaError, InputError
from fedinla.methods.exact import fit_exact
from fedinla.plan import Plan
from fedinla.questions import set_up_request
from fedinla.study import Study
from tests.federation.processes import until
from tests.fits import by_site, distance, patients

STUDY = Study.from_keys({"formula": "count ~ x + arm + (1 | site:ward)", "family": "poisson"})


def silent(line):
    pass


@pytest.fixture
def files(tmp_path):
    for name, frame in by_site(patients()).items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    return {path.stem: path for path in sorted(tmp_path.glob("*.csv"))}


def on_workers(client, files):
    return DaskSites(client, STUDY, {name: {name: file} for name, file in files.items()})


def describe(sites):
    return sites.ask(set_up_request("describe", STUDY, Plan(sites=sites.names)))


def kill_a_holder(client):
    """One of this test's own workers that holds a partition."""
    holder = max(client.has_what().items(), key=lambda item: sum("read" in key for key in item[1]))[0]
    os.kill(client.run(os.getpid, workers=[holder])[holder], signal.SIGKILL)


@pytest.mark.parametrize("method", methods.METHODS)
def test_every_method_gives_the_result_and_private_effects_of_one_process(client, files, method):
    result, private = fit_in_process(STUDY, files, method, silent, scheduler=client.scheduler.address)
    expected, own = fit_in_process(STUDY, files, method, silent)
    assert distance(result, expected) < 1e-9
    assert result.summary["bytes_by_site"] == expected.summary["bytes_by_site"]
    assert private.keys() == files.keys()
    for name in files:
        np.testing.assert_allclose(private[name].effects["site:ward"].values, own[name].effects["site:ward"].values)


def test_a_partial_likelihood_gives_the_result_of_one_process(client, files):
    study = Study.from_keys({"formula": "Surv(time, died) ~ x + arm + strata(site)", "family": "cox"})
    result, _ = fit_in_process(study, files, "exact", silent, scheduler=client.scheduler.address)
    assert distance(result, fit_in_process(study, files, "pooled", silent)[0]) < 1e-9


def test_workers_read_once_and_let_go_afterwards(client, files):
    sites = on_workers(client, files)
    first = describe(sites)
    for file in files.values():
        file.unlink()
    assert all(describe(sites).labels == first.labels for _ in range(5))
    held = {future.key for future in sites._placement._held.values()}
    del sites
    until(lambda: not held & {key for keys in client.has_what().values() for key in keys})


def test_a_file_s_error_arrives_with_its_detail(client, files):
    files["s1"].write_text("count,x,arm,ward\n1,0.5,a,1\n-4,0.1,b,2\n")
    with pytest.raises(InputError, match=r"^Site 's1'.*whole number.*line 3"):
        describe(on_workers(client, files))


def test_a_killed_worker_does_not_change_one_bit(client, files, caplog):
    def kill_once(line):
        if line.startswith("Integrating"):
            kill_a_holder(client)

    before = set(client.nthreads())
    undisturbed = methods.run(STUDY, on_workers(client, files), "exact", silent)
    result, private = fit_in_process(STUDY, files, "exact", kill_once, scheduler=client.scheduler.address)
    assert before - set(client.nthreads())
    assert distance(result, undisturbed) == 0
    assert not [record for record in caplog.records if record.name == "asyncio"]
    assert private.keys() == files.keys()


def test_a_file_that_changed_before_it_is_read_again_stops_the_fit(client, files):
    sites = on_workers(client, files)
    describe(sites)
    for file in files.values():
        file.write_text("\n".join(file.read_text().splitlines()[:-1]))
    kill_a_holder(client)
    with pytest.raises(InputError, match="changed during the fit"):
        describe(sites)


def test_the_local_cluster_listens_on_loopback_only(client):
    import psutil

    own = psutil.Process()
    sockets = [each for process in (own, *own.children(recursive=True)) for each in process.net_connections("tcp")]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


def fit_impatiently(address, files, progress, seconds):
    with connection.connected(address, len(files), timeout_seconds=seconds) as client:
        tables = {name: {name: path} for name, path in files.items()}
        return fit_exact(STUDY, DaskSites(client, STUDY, tables, wait_seconds=seconds), progress)


def test_a_cluster_without_workers_is_not_awaited_for_ever(client, files):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": dict(connection.NO_DASHBOARD)}
    with LocalCluster(n_workers=0, **options) as empty, pytest.raises(FedinlaError, match="no workers"):
        fit_impatiently(empty.scheduler_address, files, silent, 1.0)


def test_a_scheduler_that_goes_away_is_reported(client, files):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": dict(connection.NO_DASHBOARD)}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp://", **options) as brief:

        def close(line):
            if line.startswith("Integrating"):
                brief.close()

        with pytest.raises(FedinlaError, match="scheduler was lost"):
            fit_impatiently(brief.scheduler_address, files, close, 1.0)


def test_an_address_without_a_scheduler_is_bad_input(client, files):
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler"):
            fit_impatiently(f"tcp://127.0.0.1:{own.getsockname()[1]}", files, silent, 0.2)


@pytest.mark.parametrize("address", ["", "bogus://", "locl"])
def test_a_malformed_address_is_bad_input(client, files, address):
    with pytest.raises(InputError, match="such as tcp://"):
        fit_in_process(STUDY, files, "exact", silent, scheduler=address)


def test_a_missing_extra_says_what_to_install(files, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install 'fedinla\[dask\]'"):
        fit_in_process(STUDY, files, "exact", silent, scheduler="local")
