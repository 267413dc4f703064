"""What the network costs: `python -m benchmarks.consortium`, from the top of the checkout.

Every coordinator and site is a real process, on loopback, with mutual TLS and masks. Times run from submission to
the fetched result, and are compared with the first study of the same run.

`--sites 500` runs one study at that many sites instead. To fit one machine, each process then holds many daemons.
"""

import argparse
import json
import multiprocessing
import resource
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from fedinla.consortium.analyst import Analyst, check_finished, propose
from fedinla.consortium.member import Member
from fedinla.results import result_from_bytes
from fedinla.sites import Request, Summary
from fedinla.study import Study
from fedinla.wire.tables import aligned
from fedinla_client.policy import Policy
from fedinla_client.site import daemon
from fedinla_client.site.config import SiteConfig
from fedinla_client.site.local_study import LocalStudy
from tests.federation.consortium import Consortium
from tests.federation.processes import Command, free_port, run
from tests.federation.proxy import Proxy

STUDY = Study.from_keys({"formula": "y ~ x + z + (1 | site) + (1 | site:ward)", "family": "binomial"})
ROWS, WARDS = 400, 20
SITES_IN_A_PROCESS = 50


def site_files(folder: Path, count: int) -> dict[str, Path]:
    rng, files = np.random.default_rng(0), {}
    for number in range(count):
        x, z, ward = rng.normal(size=ROWS), rng.normal(size=ROWS), np.arange(ROWS) % WARDS
        predictor = 0.5 * x - 0.3 * z + rng.normal(0, 0.4) + rng.normal(0, 0.6, WARDS)[ward]
        y = rng.random(ROWS) < 1 / (1 + np.exp(-predictor))
        path = files[f"site{number:02}"] = folder / f"site{number:02}.csv"
        np.savetxt(path, np.c_[y, x, z, ward], "%.6g", ",", header="y,x,z,ward", comments="")
    return files


@contextmanager
def deployed(folder: Path, sites: int, round_trip: float) -> Iterator[tuple[Analyst, Proxy]]:
    """By the operator's and the stewards' own commands. All sites dial through one proxy."""
    port, hub = free_port(), ("--home", folder / "hub")
    (folder / "policy.toml").write_text('approval = "automatic"')
    run("fedinla-coordinator", "init", "--advertise", f"127.0.0.1:{port}", *hub)

    def join(name: str, role: str) -> Path:
        invitation = run("fedinla-coordinator", "invite", name, "--role", role, *hub).stdout
        run("fedinla", "join", invitation, "--home", folder / name)
        return folder / name

    with ExitStack() as stack:

        def start(event: str, *words: object) -> None:
            command = Command(*words, env={"OPENBLAS_NUM_THREADS": "1"})
            stack.callback(command.kill)
            command.await_event(event)

        proxy = Proxy(port, round_trip / 2)
        stack.callback(proxy.close)
        start("serving", "fedinla-coordinator", "serve", *hub)
        for name, file in site_files(folder, sites).items():
            record = join(name, "site") / "member.json"
            record.write_text(json.dumps({**json.loads(record.read_text()), "address": f"127.0.0.1:{proxy.port}"}))
            flags = "--data", f"rows={file}", "--policy", folder / "policy.toml", "--home", record.parent
            start("connected", "fedinla", "site", "serve", "--no-report", *flags)
        yield Analyst(Member.load(join("analyst", "analyst"))), proxy


def time_study(sites: int, round_trip: float) -> tuple[dict[str, object], float]:
    with tempfile.TemporaryDirectory() as folder, deployed(Path(folder), sites, round_trip) as (analyst, proxy):
        before, start = proxy.passed["up"], time.perf_counter()
        *_, status = analyst.watch(analyst.submit(propose(STUDY.to_json(), "exact")).id)
        check_finished(status)
        summary = result_from_bytes(analyst.result(status.id)).summary
        seconds, on_wire = time.perf_counter() - start, proxy.passed["up"] - before
    one = summary["bytes_by_site"]["site00"]
    row = {
        "sites": sites,
        "round trip": f"+{1000 * round_trip:.0f} ms",
        "rounds": summary["rounds"],
        "kB to a site": round(one["received"] / 1000),
        "kB from a site": round(one["sent"] / 1000),
        "with TLS": round(on_wire / sites / 1000),
        "seconds": f"{seconds:.2f}",
    }
    return row, seconds


def serve_large_answers(home: Path, file: Path) -> None:
    """A site daemon with ones in place of the statistics."""
    LocalStudy.answer = lambda _, request: Summary({"ones": np.ones(request.expects["ones"])})
    daemon.serve(Member.load(home), SiteConfig({"rows": file}, Policy.unrestricted(), home), threading.Event())


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def serve_many(files: dict[Path, Path], pipe: Connection) -> None:
    """A daemon for each home, with its own key, connection, log and masks. On a word, it says what it has cost."""
    threadpool_limits(1)
    # Each thread that waits for Python's lock wakes at this interval, and hundreds would leave no time for the work.
    sys.setswitchinterval(1.0)
    for home, file in files.items():
        config = SiteConfig({"rows": file}, Policy(approval="automatic"), home / "results", report=False)
        threading.Thread(target=daemon.serve, args=(Member.load(home), config, threading.Event()), daemon=True).start()
    while pipe.recv():
        pipe.send((time.process_time(), peak_megabytes()))


def many_sites(sites: int) -> dict[str, object]:
    """This process is the coordinator and the analyst."""

    def costs() -> np.ndarray:
        for pipe in pipes:
            pipe.send(True)
        return np.array([(time.process_time(), peak_megabytes()), np.sum([pipe.recv() for pipe in pipes], axis=0)])

    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    context, pipes = multiprocessing.get_context("forkserver"), []
    with tempfile.TemporaryDirectory() as folder, Consortium(Path(folder)) as consortium:
        homes = [(consortium.join(name).home, file) for name, file in site_files(Path(folder), sites).items()]
        for first in range(0, sites, SITES_IN_A_PROCESS):
            ours, theirs = context.Pipe()
            process = context.Process(target=serve_many, args=(dict(homes[first : first + SITES_IN_A_PROCESS]), theirs))
            process.start()
            consortium.callback(process.join)
            consortium.callback(process.kill)
            pipes.append(ours)
        while len(consortium.coordinator.scheduler.around.presence.connected()) < sites:
            costs()  # raises if a process has died
            time.sleep(0.5)
        before, start = costs(), time.perf_counter()
        *_, status = consortium.analyst.watch(consortium.submit(STUDY))
        summary = consortium.result(status.id).summary
        seconds, after = time.perf_counter() - start, costs()
    return {
        "sites": sites,
        "rounds": summary["rounds"],
        "kB from a site": round(summary["bytes_by_site"]["site00"]["sent"] / 1000),
        "seconds": f"{seconds:.1f}",
        "coordinator's CPU s": f"{after[0, 0] - before[0, 0]:.1f}",
        "its MB": round(after[0, 1]),
        "a site's CPU s": f"{(after[1, 0] - before[1, 0]) / sites:.2f}",
        "all sites' MB": round(after[1, 1]),
    }


def coordinator_peak(sites: int, megabytes: int, unmasked: bool, peaks: "multiprocessing.SimpleQueue[float]") -> None:
    """This process is the coordinator. Reports how many MB its peak grew over three rounds."""
    with tempfile.TemporaryDirectory() as folder, Consortium(Path(folder)) as consortium:
        files = site_files(Path(folder), sites)
        for name, file in files.items():
            arguments = consortium.join(name).home, file
            process = multiprocessing.get_context("forkserver").Process(target=serve_large_answers, args=arguments)
            process.start()
            consortium.callback(process.join)
            consortium.callback(process.kill)
        with consortium.borrowed_sites(STUDY, sites=list(files), unmasked=unmasked) as remote:
            before = peak_megabytes()
            for _ in range(3):
                assert remote.ask(Request("ones", expects={"ones": (megabytes * 125_000,)}))["ones"].min() == sites
            peaks.put(peak_megabytes() - before)


def measure_memory(sites: int, megabytes: int) -> dict[str, object]:
    context, row = multiprocessing.get_context("forkserver"), {"sites": sites, "MB in an answer": megabytes}
    for column, unmasked in (("MB with masks", False), ("MB without", True)):
        peaks = context.SimpleQueue()
        process = context.Process(target=coordinator_peak, args=(sites, megabytes, unmasked, peaks))
        process.start()
        process.join()
        if process.exitcode:
            sys.exit("The coordinator's process failed.")
        row[column] = round(peaks.get())
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, help="run only one study, at this many sites")
    count = parser.parse_args().sites
    print(f"A logistic model with two private levels, {ROWS} rows at each site")
    if count:
        return print(aligned([many_sites(count)]))
    timed = [time_study(sites, round_trip) for sites, round_trip in ((5, 0.0), (5, 0.1), (50, 0.0))]
    print(aligned([{**row, "ratio": f"{seconds / timed[0][1]:.1f}"} for row, seconds in timed]))
    print("\nGrowth of the coordinator's peak memory over three rounds of large answers")
    print(aligned([measure_memory(sites, megabytes) for megabytes in (16, 64) for sites in (3, 9)]))


if __name__ == "__main__":
    main()
