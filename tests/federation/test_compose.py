"""docker-compose.yml without Docker: its schema, and its very commands as local processes."""

import json
import os
import re
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path, PurePosixPath

import jsonschema
import pytest
import yaml

from fedinla.results import read_result
from tests.federation.consortium import MIXED, assert_same_posterior, fit_locally
from tests.federation.processes import PATIENCE, free_port, until

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
DOCKERFILE = (ROOT / "Dockerfile").read_text()
WORKDIR = PurePosixPath(re.findall(r"^WORKDIR (.+)", DOCKERFILE, re.MULTILINE)[-1])


def mounts(service):
    return [volume.split(":")[:2] for volume in SERVICES[service]["volumes"]]


def container(service, folder, port):
    """A working folder with links for mounts, and the environment of the image with loopback for the network."""
    workdir = folder / "containers" / service
    workdir.mkdir(parents=True)
    for source, target in mounts(service):
        if source in COMPOSE["volumes"]:
            (folder / source).mkdir(exist_ok=True)
        real = folder / source if source in COMPOSE["volumes"] else ROOT / source
        (workdir / PurePosixPath(target).relative_to(WORKDIR)).symlink_to(real)
    for config in SERVICES[service].get("configs", ()):
        content = COMPOSE["configs"][config["source"]]["content"]
        (workdir / PurePosixPath(config["target"]).relative_to(WORKDIR)).write_text(content)
    variables = dict(re.findall(r"(FEDINLA\w+)=(\S+)", DOCKERFILE)) | SERVICES[service].get("environment", {})
    for name, value in variables.items():
        variables[name] = value.replace(str(WORKDIR), str(workdir)).replace("coordinator:7443", f"127.0.0.1:{port}")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return {"cwd": workdir, "env": {**os.environ, **variables, "PATH": path}}


def command(service):
    return [word.replace("$$", "$") for word in SERVICES[service]["command"]]


def test_the_file_follows_the_compose_specification():
    schema = files("check_jsonschema") / "builtin_schemas" / "vendor" / "compose-spec.json"
    jsonschema.validate(COMPOSE, json.loads(schema.read_text()))


def test_only_a_site_has_rows_and_only_its_own():
    rows = {name: [Path(source).stem.lower() for source, _ in mounts(name) if ".csv" in source] for name in SERVICES}
    assert {name: stems for name, stems in rows.items() if stems} == {
        site: [site] for site in ("france", "italy", "uk")
    }


def test_the_image_is_not_root_and_owns_every_volume():
    assert re.findall(r"^USER (.+)", DOCKERFILE, re.MULTILINE) == ["10001"]
    owned = re.search(r"install --directory --owner fedinla(.*?)\nENV", DOCKERFILE, re.DOTALL)[1].split()
    assert {target for name in SERVICES for source, target in mounts(name) if source in COMPOSE["volumes"]} <= set(
        owned
    )


def test_the_image_has_what_a_site_needs_and_the_advertised_port_is_published():
    extras = set(re.search(r'pip install .*"\.\[(.+)\]"', DOCKERFILE)[1].split(","))
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert {"cholmod", "console", "formats", "maps", "privacy", "sql"} <= extras <= set(declared)
    port = SERVICES["enrolment"]["environment"]["FEDINLA_COORDINATOR_ADVERTISE"].rpartition(":")[2]
    assert [each.split(":")[-2:] for each in SERVICES["coordinator"]["ports"]] == [[port, port]]


@pytest.mark.slow
def test_its_commands_run_the_example_to_its_result(tmp_path):
    port = free_port()
    place = {service: container(service, tmp_path, port) for service in SERVICES}
    with ExitStack() as running:

        def start(service):
            process = running.enter_context(subprocess.Popen(command(service), **place[service]))
            running.callback(process.terminate)

        for _ in range(2):  # As at a second `docker compose up`.
            subprocess.run(command("enrolment"), **place["enrolment"], check=True, timeout=PATIENCE)
        start("coordinator")
        probe = SERVICES["coordinator"]["healthcheck"]["test"][1:]
        until(lambda: subprocess.run(probe, **place["coordinator"]).returncode == 0)
        for site in ("france", "italy", "uk"):
            start(site)
        subprocess.run(command("analyst"), **place["analyst"], check=True, timeout=PATIENCE)
        subprocess.run(SERVICES["uk"]["healthcheck"]["test"][1:], **place["uk"], check=True, timeout=PATIENCE)
    assert_same_posterior(read_result(tmp_path / "analyst" / "melanoma"), fit_locally(MIXED))
