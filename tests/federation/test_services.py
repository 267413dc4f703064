"""The systemd units without systemd running: its own checks of them, and their very commands as local processes."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.federation.consortium import FILES
from tests.federation.processes import Command, free_port, run

FOLDER = Path(__file__).parents[2] / "systemd"
UNITS = {name: (FOLDER / f"fedinla-{name}.service").read_text() for name in ("site", "coordinator")}


def analyse(folder, text, *words):
    unit = folder / "fedinla.service"
    unit.write_text(text.replace("/opt/fedinla/bin", str(Path(sys.executable).parent)))
    done = subprocess.run(["systemd-analyze", *words, unit], capture_output=True, text=True)
    # A misspelt key only draws a warning. Those about this machine's other units do not count.
    return done.returncode, [line for line in done.stderr.splitlines() if "fedinla" in line]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
@pytest.mark.parametrize("name", UNITS)
def test_systemd_finds_no_fault_and_little_exposure(tmp_path, name):
    unit, exposure = UNITS[name], ("security", "--offline=true", "--threshold=20")  # 2.0 out of 10
    assert analyse(tmp_path, unit, "verify") == analyse(tmp_path, unit, *exposure) == (0, [])
    assert analyse(tmp_path, unit.replace("PrivateTmp", "PrivateTemp"), "verify")[1]
    assert analyse(tmp_path, unit.partition("UMask")[0], *exposure)[0]
    assert f"u fedinla-{name} " in (FOLDER / "fedinla.conf").read_text()


@pytest.mark.slow
def test_their_commands_serve_and_a_revoked_site_is_not_restarted(tmp_path):
    def setting(name, key):
        return re.findall(rf"(?m)^{key}=(.*)", UNITS[name].replace("/var/", f"{tmp_path}/"))

    env = {name: dict(each.split("=") for each in setting(name, "Environment")) for name in UNITS}

    def start(name):
        (command,) = setting(name, "ExecStart")
        return Command(*command.removeprefix("/opt/fedinla/bin/").split(), env=env[name])

    def operate(*words):
        return run("fedinla-coordinator", *words, env=env["coordinator"]).stdout

    operate("init", "--advertise", f"127.0.0.1:{free_port()}")
    (coordinator := start("coordinator")).await_event("serving")
    run("fedinla", "join", operate("invite", "UK", "--role", "site"), env=env["site"])
    run("fedinla", "site", "setup", "--data", f"rows={FILES['UK']}", "--person", "county", env=env["site"])
    (site := start("site")).await_event("connected")
    for name in UNITS:
        assert [path.name for path in (tmp_path / "lib").glob(f"*{name}")] == setting(name, "StateDirectory")
    operate("revoke", "UK")
    site.wait(int(*setting("site", "RestartPreventExitStatus")))
    coordinator.terminate().wait()
