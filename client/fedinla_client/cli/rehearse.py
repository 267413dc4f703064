"""`fedinla rehearse` and `fedinla demo`."""

import signal
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from fedinla_client.cli import console

_CLEAN_UP_SECONDS = 10.0


def register(app: typer.Typer) -> None:
    app.command(epilog="Example: fedinla rehearse study.toml north.csv south.csv west.csv --out result")(rehearse)
    app.command(epilog="Example: fedinla demo --out melanoma")(demo)


def rehearse(
    study: console.StudyArgument,
    files: console.FilesArgument,
    out: console.OutOption,
    method: Annotated[str, typer.Option(metavar="M", help="exact, consensus or recursive.")] = "exact",
    policy: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Apply this policy at every site. Without it, none applies.")
    ] = None,
    no_report: console.NoReportFlag = False,
    as_json: console.JsonFlag = False,
    quiet: console.QuietFlag = False,
) -> None:
    """Fit as a consortium would, on this machine. A coordinator and a process for each file talk over mutual TLS."""
    from fedinla.questions.methods import federated_method
    from fedinla_client.rehearsal.coordinator import CoordinatorProcess
    from fedinla_client.rehearsal.scratch import scratch_folder

    federated_method(method)
    _unwind_on_signals()
    with scratch_folder() as scratch, CoordinatorProcess() as coordinator:
        from fedinla.results import check_destination
        from fedinla.study import Study
        from fedinla_client.rehearsal import consortium

        check_destination(out)
        model, sites, progress = Study.read(study), console.sites_of(files), console.progress_printer(quiet)
        rules = consortium.rehearsal_policy(policy)
        result, private = consortium.rehearse(coordinator, scratch, model, sites, method, rules, progress, console.warn)
    console.deliver(result, out, private, report=not no_report, as_json=as_json)


def demo(
    out: console.OutOption = Path("fedinla-demo"),
    no_report: console.NoReportFlag = False,
    as_json: console.JsonFlag = False,
    quiet: console.QuietFlag = False,
) -> None:
    """Rehearse a real study. It relates melanoma deaths to UVB dose in the counties of nine European countries."""
    from fedinla_client import demo as example

    console.progress_printer(quiet)("Melanoma deaths in nine countries (Langford, Bentham and McDonald 1998)")
    rehearse(example.STUDY, example.site_files(), out, no_report=no_report, as_json=as_json, quiet=quiet)


def _unwind_on_signals() -> None:
    """A signal ends the command by unwinding, which cleans up. Those that follow it must not interrupt that."""
    from fedinla.wire.daemons import signals

    deaf_until = 0.0

    def unwind(number: int, _: object) -> None:
        nonlocal deaf_until
        if time.monotonic() >= deaf_until:
            deaf_until = time.monotonic() + _CLEAN_UP_SECONDS
            sys.exit(128 + number)

    for number in signals("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
            signal.signal(number, unwind)
