"""Runs every command in the operator's, the site's and the analyst's guides."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

from fedinla.results import read_result
from fedinla_client import demo
from tests.federation.consortium import FILES, MIXED, assert_same_posterior, fit_locally
from tests.federation.processes import Command, free_port, until

DOCS = Path(__file__).parents[2] / "docs"
SITES = dict(zip(("north", "south", "west"), FILES.values(), strict=True))
LENIENT = "allow_own_answers = true\n"


class Guides:
    """Each person has a folder. Only addresses, names and ids differ from what the guides print, and `extra` flags."""

    def __init__(self, folder):
        self.folder = folder
        self.port = free_port()
        texts = {guide: (DOCS / f"{guide}.md").read_text() for guide in ("operator", "site", "analyst")}
        blocks = {guide: "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)) for guide, text in texts.items()}
        self.lines = {(guide, line) for guide, block in blocks.items() for line in block.splitlines()}
        self.unused = set(self.lines)
        self.started = []

    def start(self, person, pattern, *extra, **instead):
        guide = {"operator": "operator", "ada": "analyst"}.get(person, "site")
        ((_, line),) = found = {each for each in self.lines if each[0] == guide and re.search(pattern, each[1])}
        self.unused -= found
        line = re.sub(r"\S+:7443", f"127.0.0.1:{self.port}", line).replace(":9464", ":0").replace("192.0.2.10", "::1")
        line = re.sub(r"\b[0-9a-f]{12}\b", instead.get("study", ""), line).replace(
            " north ", f" {instead.get('name')} "
        )
        (self.folder / person).mkdir(exist_ok=True)
        homes = {"HOME": str(self.folder / person), "FEDINLA_HOME": "", "FEDINLA_COORDINATOR_HOME": ""}
        self.started.append(Command(*shlex.split(line), *extra, cwd=self.folder / person, env=homes))
        return self.started[-1]

    def run(self, person, pattern, *extra, **instead):
        return self.start(person, pattern, *extra, **instead).wait().stdout

    def give(self, person, name, text):
        (self.folder / person).mkdir(exist_ok=True)
        (self.folder / person / name).write_text(text)


@pytest.fixture
def guides(tmp_path):
    guides = Guides(tmp_path)
    yield guides
    for command in guides.started:
        command.kill()


@pytest.mark.slow
def test_a_consortium_runs_on_the_guides_commands(guides, tmp_path):
    authority = guides.run("operator", " init").split()[-1]
    guides.start("operator", " serve").await_event("serving")
    assert guides.run("operator", " health") == "serving\n"
    guides.give("ada", "invitation.txt", guides.run("operator", "role analyst"))
    assert authority in guides.run("ada", " join")

    guides.give("ada", "study.toml", demo.STUDY.read_text())
    guides.give("ada", "dose.toml", 'formula = "deaths ~ uvb + offset(log(expected))"\nfamily = "poisson"')
    guides.give("ada", "policy.toml", "")
    for name, file in SITES.items():
        shutil.copy(file, tmp_path / "ada" / f"{name}.csv")
    assert "uvb" in guides.run("ada", " rehearse", "--no-report")

    for name, file in SITES.items():
        guides.give(name, "invitation.txt", guides.run("operator", "role site", name=name))
        guides.give(name, "deaths.csv", file.read_text())
        guides.give(name, "deaths-2027.csv", re.sub(r"(?m)^(\d+,\d+)", r"\g<1>1", file.read_text()))
        guides.give(name, "policy.toml", LENIENT + ("" if name == "north" else 'approval = "automatic"'))
        fingerprint = re.search(r"Your fingerprint: +(\w+)", guides.run(name, " join"))[1]
        guides.run(name, " setup", "--policy", "policy.toml")
        guides.start(name, " serve", *([] if name == "north" else ["--no-report"])).await_event("connected")
        assert re.search(f"{name} +site +active .* melanoma.* {fingerprint}", guides.run("operator", " members"))

    assert fingerprint in guides.run(name, " peers")

    assert re.search(r"north +yes .* melanoma, melanoma-2027", guides.run("ada", "fedinla sites"))

    def next_waiting():
        return until(lambda: re.findall(r"fedinla site approve (\w+)", guides.run("north", "approve$")))[0]

    study = guides.run("ada", "submit .*melanoma$").strip()
    assert next_waiting() == study
    assert all(word in guides.run("north", "approve$") for word in ("ada", "south", "west", "uvb"))
    until(lambda: "Waiting for north: its steward has not approved" in guides.run("ada", "status$"))
    guides.run("north", "approve .* --by", study=study)
    assert "uvb" in guides.run("ada", " result", study=study)
    assert_same_posterior(read_result(tmp_path / "ada" / "melanoma"), fit_locally(MIXED, SITES))
    assert json.loads(guides.run("ada", "status .*json", study=study))["state"] == "finished"
    until((tmp_path / "north" / ".fedinla" / "results" / study / "sites" / "north" / "report.html").exists)
    assert re.search(f"{study} +finished", guides.run("north", " status"))

    declined = guides.start("ada", "--out first")
    guides.run("north", "--decline", study=next_waiting())
    assert "Site 'north': Its steward has declined" in declined.wait(2).stderr
    assert "cancelled" in guides.run("ada", " cancel", study=guides.run("ada", "submit .*melanoma$").strip())
    until(lambda: "No study waits" in guides.run("north", "approve$"))

    withdrawn = guides.start("ada", "--out first")
    waiting = next_waiting()
    assert waiting in guides.run("north", "withdraw$")
    guides.run("north", r"withdraw \w+$", study=waiting)
    assert "has withdrawn" in withdrawn.wait(2).stderr

    for pattern in ("--out first", "--update"):
        submitted = guides.start("ada", pattern, "--no-report", study=study)
        guides.run("north", "approve .* --by", study=(study := next_waiting()))
        submitted.wait()
    first, second = (read_result(tmp_path / "ada" / name).fixed.values[1, 1] for name in ("first", "second"))
    assert second < first

    audit = guides.run("north", " audit")
    assert all(word in audit for word in ("ada proposed", "steward", "intact"))
    assert "Connected" in guides.run("north", " health")
    assert "nothing has been spent" in guides.run("north", " budget")
    guides.run("operator", " add-host")
    guides.run("operator", " renew-authority")
    fingerprint = re.search(r"Your fingerprint: (\w+)", guides.run("north", " renew"))[1]
    assert re.search(f"north .* {fingerprint} +-", guides.run("operator", " members"))
    study = guides.run("ada", "submit .*melanoma$").strip()
    assert "is cancelled" in guides.run("operator", " cancel", study=study)
    guides.run("operator", r" purge \w+$", study=study)
    assert "nothing" in guides.run("operator", " purge --older")
    assert re.search(f"{study} +purged .* ada", guides.run("operator", " studies"))
    guides.run("operator", " backup")
    guides.run("operator", " revoke")
    assert re.search("north +site +revoked", guides.run("operator", " members"))
    assert guides.unused == set()
