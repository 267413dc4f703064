"""A study reads only its own and new entries of the audit log, and still finds any change to the others."""

import os
import subprocess
import sys

import psutil
import pytest

from fedinla.errors import InputError
from fedinla_client.audit import AuditLog
from fedinla_client.audit.events import Stopped

OWN = Stopped(message="own")


@pytest.fixture
def log(tmp_path):
    """Has 2 MB of another study, and has been verified."""
    log = AuditLog(tmp_path / "audit.jsonl")
    for _ in range(10):
        log.append("other", Stopped(message='"study":"mine" ' + "x" * 200_000))
    log.append("mine", OWN)
    assert log.events("mine") == [OWN]
    return log


def bytes_read(call):
    before = psutil.Process().io_counters().read_chars
    return call(), psutil.Process().io_counters().read_chars - before


@pytest.mark.slow
def test_an_append_by_the_stewards_command_does_not_make_it_read_the_rest(log):
    program = (
        "import pathlib, sys; from fedinla_client.audit import AuditLog, events;"
        "AuditLog(pathlib.Path(sys.argv[1])).append('mine', events.Stopped(message='own'))"
    )
    subprocess.run([sys.executable, "-c", program, log.path], check=True)
    events, size = bytes_read(lambda: AuditLog(log.path).events("mine"))
    assert events == [OWN, OWN]
    assert size < 100_000


@pytest.mark.parametrize("then_appended", [False, True])
@pytest.mark.parametrize("how", ["in place", "by a new file", "with its time restored", "by removing a line"])
def test_a_change_to_another_studys_entry_is_found(log, how, then_appended):
    log.append("mine", OWN)
    before, content = log.path.stat(), log.path.read_bytes()
    if how == "by a new file":
        log.path.with_name("new").write_bytes(content.replace(b"xx", b"xy", 1))
        log.path.with_name("new").replace(log.path)
    elif how == "by removing a line":
        log.path.write_bytes(content.partition(b"\n")[2])
    else:
        with log.path.open("r+b") as file:
            file.seek(1000)
            file.write(b"y")
        while how == "with its time restored" and log.path.stat().st_ctime_ns == before.st_ctime_ns:
            os.utime(log.path)
        if how == "with its time restored":
            os.utime(log.path, ns=(before.st_atime_ns, before.st_mtime_ns))
    if then_appended:
        log.append("mine", OWN)
    with pytest.raises(InputError, match="fails its check at line 1:"):
        log.events("mine")


def test_a_lost_seal_costs_one_reading_of_the_whole(log):
    log.path.with_suffix(".seal").unlink()
    log.append("mine", OWN)
    (first, whole), (second, part) = (bytes_read(lambda: log.events("mine")) for _ in range(2))
    assert first == second == [OWN, OWN]
    assert part < 100_000 < 2_000_000 < whole
