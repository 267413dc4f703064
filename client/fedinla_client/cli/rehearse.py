"""`fedinla rehearse` and `fedinla demo`."""

import signal
import sys
import time
from contextlib import suppress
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
    with_console: Annotated[
        bool, typer.Option("--console", help="Wait until you have approved it in a steward's web console.")
    ] = False,
    no_report: console.NoReportFlag = False,
    as_json: console.JsonFlag = False,
    quiet: console.QuietFlag = False,
) -> None:
    """Rehearse a real study. It relates melanoma deaths to UVB dose in the counties of nine European countries."""
    from fedinla_client import demo as example

    console.progress_printer(quiet)("Melanoma deaths in nine countries (Langford, Bentham and McDonald 1998)")
    if with_console:
        return _demo_with_console(out, not no_report, as_json, quiet)
    rehearse(example.STUDY, example.site_files(), out, no_report=no_report, as_json=as_json, quiet=quiet)


def _demo_with_console(out: Path, report: bool, as_json: bool, quiet: bool) -> None:
    """The console outlasts the study, however that ends, since its report and audit log come last."""
    from fedinla.errors import RefusalError
    from fedinla.results import check_destination
    from fedinla.study import Study
    from fedinla_client import demo as example
    from fedinla_client.rehearsal import consortium
    from fedinla_client.rehearsal.coordinator import CoordinatorProcess
    from fedinla_client.rehearsal.scratch import scratch_folder
    from fedinla_client.rehearsal.steward import StewardedSite

    check_destination(out)
    model, sites = Study.read(example.STUDY).having(**example.ABOUT), console.sites_of(example.site_files())
    rules, progress = consortium.rehearsal_policy(None), console.progress_printer(quiet)
    _unwind_on_signals()
    with (
        scratch_folder() as scratch,
        CoordinatorProcess() as coordinator,
        StewardedSite(example.STEWARDED, console.tell) as stewarded,
    ):
        try:
            result, private = consortium.rehearse(
                coordinator, scratch, model, sites, "exact", rules, progress, console.warn, stewarded
            )
            console.deliver(result, out, private, report=report, as_json=as_json)
        except RefusalError:
            console.tell(f"The study has ended without a result, as {stewarded.name} did not take part.")
        sys.stdout.flush()
        console.tell(f"\nThe console is still open at {stewarded.link}. Press Ctrl-C to end the demo.")
        with suppress(SystemExit):
            while True:
                time.sleep(1)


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
