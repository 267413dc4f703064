"""`fedinla rehearse` and `fedinla demo`, as a user runs them."""

import json
import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from fedinla.results import read_private, read_result
from fedinla_client import demo
from tests.federation.consortium import FILES, assert_same_posterior
from tests.federation.processes import Command, run, until

ON_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def rehearse(folder, *files, study=demo.STUDY):
    (folder / "scratch").mkdir(exist_ok=True)
    words = "fedinla", "rehearse", study, *files, "--out", folder / "out", "--no-report"
    return Command(*words, env={"TMPDIR": str(folder / "scratch")})


def children(pid):
    return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def is_running(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    return False


@pytest.fixture
def stuck(tmp_path):
    """A rehearsal that cannot end, since one site's file is a pipe that nobody writes. With its three children."""
    os.mkfifo(tmp_path / "slow.csv")
    command = rehearse(tmp_path, FILES["UK"], tmp_path / "slow.csv")
    until(lambda: "over mutual TLS" in command.stderr)
    yield command, children(command.pid)
    command.kill()


def test_the_demo_gives_the_posterior_and_the_files_of_fit(tmp_path):
    run("fedinla", "fit", demo.STUDY, *demo.site_files(), "--out", tmp_path / "fit", "--no-report")
    assert "site:region.sd" in run("fedinla", "demo", "--no-report", cwd=tmp_path).stdout
    fitted, rehearsed = read_result(tmp_path / "fit"), read_result(tmp_path / "fedinla-demo")
    assert_same_posterior(rehearsed, fitted)
    assert rehearsed.summary["secure_aggregation"] is True
    assert rehearsed.summary["rounds"] == fitted.summary["rounds"] <= 40
    folders = tmp_path / "fit", tmp_path / "fedinla-demo"
    one, other = (sorted(path.relative_to(folder) for path in folder.rglob("*")) for folder in folders)
    assert one == other
    one, other = (read_private(folder / "sites" / "UK").effects["site:region"].values for folder in folders)
    np.testing.assert_allclose(one, other, atol=1e-6)


def test_any_stem_names_a_site_and_two_sites_are_warned(tmp_path):
    names = ["-St Mary's, CN=x; DROP TABLE members", "Zürich %2F " + "長" * 30]
    files = [shutil.copy(file, tmp_path / f"{name}.csv") for name, file in zip(names, FILES.values(), strict=False)]
    command = rehearse(tmp_path, *files, "--json", "--quiet").wait()
    assert json.loads(command.stdout)
    assert list(read_result(tmp_path / "out").summary["sites"]) == names
    assert "each can subtract" in command.stderr
    assert "mutual TLS" not in command.stderr
    assert list((tmp_path / "scratch").iterdir()) == []


def test_an_empty_policy_means_the_defaults_and_a_refusal_names_site_and_rules(tmp_path):
    (tmp_path / "policy.toml").touch()
    files = FILES["UK"], FILES["UK"].with_name("Luxembourg.csv")
    error = rehearse(tmp_path, *files, "--policy", tmp_path / "policy.toml").wait(2).stderr
    (line,) = (line for line in error.splitlines() if "Site 'Luxembourg'" in line)
    assert "min_rows" in line
    assert "min_sites" in line
    assert "At the site" not in error
    assert not (tmp_path / "out").exists()


def test_bad_rows_are_shown_as_fit_shows_them(tmp_path):
    (tmp_path / "north.csv").write_text("region,deaths,expected,uvb\n1,3,2.5,1\n1,4,n.a.?,2\n2,5,3.5,3\n")
    error = rehearse(tmp_path, FILES["UK"], tmp_path / "north.csv").wait(2).stderr
    assert all(word in error for word in ("north", "expected", "n.a.?"))
    assert list((tmp_path / "scratch").iterdir()) == []


def test_pooled_is_refused_with_the_reason(tmp_path):
    assert "rows never leave a site" in rehearse(tmp_path, FILES["UK"], "--method", "pooled").wait(2).stderr


@ON_LINUX
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_is_left_behind(stuck, tmp_path, number):
    command, started = stuck
    assert len(started) == 3
    assert "csv" not in Path(f"/proc/{started[0]}/cmdline").read_text()
    assert "fedinla_server" in Path(f"/proc/{started[0]}/cmdline").read_text()
    os.kill(command.pid, number)
    command.wait(-number if number == signal.SIGKILL else 128 + number)
    if number == signal.SIGKILL:
        until(lambda: not any(map(is_running, started)))
    else:
        assert not any(map(is_running, started))
        assert list((tmp_path / "scratch").iterdir()) == []


@ON_LINUX
@pytest.mark.parametrize(("victim", "cause"), [(0, "coordinator"), (1, "site 'UK'")])
def test_a_process_that_dies_ends_the_rehearsal(stuck, victim, cause):
    command, started = stuck
    os.kill(started[victim], signal.SIGKILL)
    assert cause in command.wait(1).stderr.splitlines()[-1]
    assert not any(map(is_running, started))
