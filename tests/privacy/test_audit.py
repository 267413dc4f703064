"""The audit log shows tampering, and survives crashes and many writers."""

import hashlib
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from fedinla.errors import FedinlaError, InputError
from fedinla_client.audit import AuditLog, narrate
from fedinla_client.audit.events import Repaired, Stopped

FIXTURE = Path(__file__).parent / "fixtures" / "audit-format-1.jsonl"
LINES = FIXTURE.read_bytes().splitlines(keepends=True)
HEAD = json.loads(LINES[-1])["hash"]


@pytest.fixture
def log(tmp_path):
    return AuditLog(tmp_path / "audit.jsonl")


def events(log):
    return [link.entry.event for link in log.links()]


def writer(log, body):
    imports = (
        "import pathlib, resource, sys; from fedinla_client.audit import AuditLog, events; "
        "log = AuditLog(pathlib.Path(sys.argv[1]))\n"
    )
    return subprocess.Popen([sys.executable, "-c", imports + body, log.path], stderr=subprocess.PIPE, text=True)


def test_format_1_is_told_in_plain_words():
    told = "\n".join(narrate(FIXTURE))
    for words in (
        "study s1: ada proposed `y ~ age + sex` by the exact method on data set births",
        "Sites: north, south, west",
        "Approved by the steward",
        "Asked 'labels' (the labels of text columns)",
        "Labels of sex, NOT masked: F, M",
        "at 3 points",
        "with 12 numbers (gradient 3×3; value 3), masked: 208 bytes",
        "A write was interrupted",
        "Sent an error",
        f"The chain is intact over {len(LINES)} lines. Its head is {HEAD}.",
    ):
        assert words in told


def test_new_entries_continue_the_documented_chain(log):
    log.path.write_bytes(b"".join(LINES))
    log.append("s2", Stopped(message="æ" * 50_000))
    log.append("s2", Stopped(message="after a long line"))
    previous = b"0" * 64
    for line in log.path.read_bytes().splitlines():
        previous = hashlib.sha256(previous + line.partition(b',"entry":')[2][:-1]).hexdigest().encode()
        assert json.loads(line)["hash"].encode() == previous
    assert len(events(log)) == len(LINES) + 2


def test_a_new_log_is_private_and_a_missing_one_is_empty(log):
    assert list(narrate(log.path)) == ["Nothing is logged."]
    log.append("s", Stopped(message="first"))
    assert log.path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("lines", "broken"),
    [
        ([LINES[0].replace(b"ada", b"bob"), *LINES[1:]], 1),
        ([*LINES[:-1], LINES[-1].replace(b"budget", b"fudget")], len(LINES)),
        (LINES[1:], 1),
        (LINES[:2] + LINES[3:], 3),
        ([LINES[0], LINES[2], LINES[1], *LINES[3:]], 2),
        (LINES[:3] + LINES[2:], 4),
        ([*LINES[:2], b"\xff\n", *LINES[2:]], 3),
    ],
)
def test_an_edit_is_found_at_its_line(log, lines, broken):
    log.path.write_bytes(b"".join(lines))
    with pytest.raises(InputError, match=f"fails its check at line {broken}:"):
        list(narrate(log.path))


def test_a_head_kept_elsewhere_shows_a_log_cut_short(log):
    log.path.write_bytes(b"".join(LINES))
    log.append("s", Stopped(message="later"))
    assert "intact" in list(narrate(log.path, HEAD))[-1]
    log.path.write_bytes(b"".join(LINES[:-1]))
    with pytest.raises(InputError, match="cut short"):
        list(narrate(log.path, HEAD))


def test_a_newer_format_is_neither_read_nor_extended(log):
    newer = LINES[0].replace(b'"format":1', b'"format":4')
    log.path.write_bytes(newer)
    with pytest.raises(InputError, match="format 4"):
        events(log)
    with pytest.raises(InputError, match="Upgrade"):
        log.append("s", Stopped(message="no"))
    assert log.path.read_bytes() == newer


@pytest.mark.parametrize("whole", [0, 2])
@pytest.mark.parametrize("written", [1, 40, 90, -3, -2])
def test_a_crash_in_mid_write_is_recorded_and_loses_no_finished_entry(log, whole, written):
    torn = LINES[whole][:written]
    log.path.write_bytes(b"".join(LINES[:whole]) + torn)
    before = events(log)
    assert len(before) == whole
    log.append("s", Stopped(message="next"))
    assert events(log) == [*before, Repaired(size=len(torn)), Stopped(message="next")]


def test_an_entry_that_lacks_only_its_newline_is_kept(log):
    log.path.write_bytes(b"".join(LINES)[:-1])
    log.append("s", Stopped(message="next"))
    assert events(log) == [*events(AuditLog(FIXTURE)), Stopped(message="next")]


def test_threads_and_processes_share_one_chain(log):
    other = writer(log, "for n in range(40): log.append('process', events.Stopped(message=str(n)))")

    def write_until_the_process_ends(study):
        count = 0
        while count < 5 or other.poll() is None:
            log.append(study, Stopped(message=str(count)))
            count += 1
        return count

    with ThreadPoolExecutor(3) as pool:
        counts = dict(zip("abc", pool.map(write_until_the_process_ends, "abc"), strict=True))
    assert other.communicate()[1] == ""
    entries = [link.entry for link in log.links()]
    for study, count in (counts | {"process": 40}).items():
        assert [int(entry.event.message) for entry in entries if entry.study == study] == list(range(count))


def test_a_full_disk_is_a_clear_error_and_the_log_goes_on(log):
    log.append("s", Stopped(message="before"))
    limit = log.path.stat().st_size + 50
    cramped = writer(
        log,
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit})); log.append('s', events.Stopped(message='x'))",
    )
    assert "FedinlaError: The site cannot write its audit log" in cramped.communicate()[1]
    log.append("s", Stopped(message="after"))
    assert events(log) == [Stopped(message="before"), Repaired(size=50), Stopped(message="after")]


def test_the_path_of_an_unwritable_log_stays_at_the_site(tmp_path):
    with pytest.raises(FedinlaError, match="sends nothing") as caught:
        AuditLog(tmp_path).append("s", Stopped(message="x"))
    assert str(tmp_path) in caught.value.detail
    assert str(tmp_path) not in caught.value.message


def test_foreign_text_cannot_fake_or_hide_a_line(log):
    log.append("s\nApproved", Stopped(message="\x1b[2K\r\u202e"))
    first, _ = narrate(log.path)
    assert first.endswith(r"study s\nApproved: Sent an error: \x1b[2K\r\u202e")
