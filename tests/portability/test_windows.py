"""What can be tried of Windows without it: the commands without the modules and signals it lacks, and its names."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd
import pytest

import fedinla
from fedinla.results.spreadsheet import file_name
from tests.federation.processes import PATIENCE, free_port, until

BIN = Path(sys.executable).parent
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(__file__).with_name("without_posix")), "USERNAME": "grace"}
STUDY = 'formula = "y ~ x + (1 | site:ward)"\nfamily = "gaussian"\n'


def start(folder, command, *words):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([BIN / command, *words], cwd=folder, env=ENVIRONMENT, **options)


def finish(process):
    out, err = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, err
    return out


@pytest.fixture
def folder(tmp_path):
    rng, ward = np.random.default_rng(0), np.arange(120) % 6
    for site in "abc":
        x = rng.normal(size=120)
        y = x + rng.normal(size=6)[ward] + rng.normal(size=120)
        pd.DataFrame({"y": y, "x": x, "ward": ward}).to_csv(tmp_path / f"{site}.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path


def test_the_modules_are_really_gone():
    probe = subprocess.run([sys.executable, "-c", "import fcntl"], env=ENVIRONMENT, capture_output=True, text=True)
    assert "ModuleNotFoundError" in probe.stderr


@pytest.mark.slow
def test_check_and_demo(folder):
    finish(start(folder, "fedinla", "check", "study.toml", "a.csv"))
    assert "uvb" in finish(start(folder, "fedinla", "demo", "--no-report"))


@pytest.mark.slow
def test_a_consortium_from_joining_to_its_result(folder):
    def run(*words):
        return finish(start(folder, *words))

    def waiting(site):
        return [path.parent.name for path in folder.glob(f"{site}/studies/*/proposal.json")]

    address, operator = f"localhost:{free_port()}", ("--home", "coordinator")
    run("fedinla-coordinator", "init", "--advertise", address, *operator)
    with ExitStack() as running:

        def serve(*words):
            running.callback((process := running.enter_context(start(folder, *words))).kill)
            return process

        first = serve("fedinla-coordinator", "serve", *operator).stderr.readline()
        assert json.loads(first)["event"] == "serving"
        for name, role in {"a": "site", "b": "site", "c": "site", "ana": "analyst"}.items():
            invitation = run("fedinla-coordinator", "invite", name, "--role", role, *operator).strip()
            run("fedinla", "join", invitation, "--home", name)
        sites = [serve("fedinla", "site", "serve", "--data", f"rows={site}.csv", "--home", site) for site in "abc"]
        words = ("study.toml", "--site=a", "--site=b", "--site=c", "--data=rows", "--out", "result", "--no-report")
        analyst = serve("fedinla", "submit", *words, "--home", "ana")
        for site in "abc":
            (study,) = until(lambda site=site: waiting(site))
            run("fedinla", "site", "approve", study, "--home", site)
        finish(analyst)
        for site in sites:
            finish(site.terminate() or site)
    assert json.loads((folder / "result/summary.json").read_text())["rows"] == 360
    assert "account grace" in run("fedinla", "site", "audit", "--home", "a")


@pytest.mark.parametrize("name", ["site:ward", "aux", "CON", "com1.x", "nul .a", "a?b", "ward.", "a\\b"])
def test_windows_can_hold_every_file_name(name):
    written = f"{file_name(name, windows=True)}.csv"
    assert not set(written) & set('<>:"/\\|?*')
    assert not PureWindowsPath(written).is_reserved()


def test_other_names_stay_as_they_are():
    assert file_name("site:ward", windows=False) == "site:ward"
    assert [file_name(name, windows=True) for name in ("contact", "auxin")] == ["contact", "auxin"]


def test_a_result_loads_after_a_copy_to_windows_has_changed_its_names(folder):
    fitted = fedinla.fit(folder / "study.toml", {site: folder / f"{site}.csv" for site in "ab"})
    fitted.save(folder / "result")
    tables = list(folder.rglob("*:*.csv"))
    assert tables
    for path in tables:
        path.rename(path.with_name(path.name.replace(":", "_")))
    loaded = fedinla.load(folder / "result")
    pd.testing.assert_frame_equal(loaded.private["a"]["site:ward"], fitted.private["a"]["site:ward"])
