"""Commands that need no coordinator."""

from pathlib import Path
from typing import Annotated

import typer

from fedinla_client.cli import console
from fedinla_client.cli.loading import quick_imports

SchedulerOption = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS|local", help="Do the work on your own Dask cluster, or on local processes."),
]


def register(app: typer.Typer) -> None:
    app.command()(fit)
    app.command()(update)


def fit(
    study: console.StudyArgument,
    files: console.FilesArgument,
    out: console.OutOption,
    method: Annotated[str, typer.Option(metavar="M", help="exact, consensus, recursive or pooled.")] = "exact",
    name: Annotated[
        list[str] | None, typer.Option(metavar="SITE", help="Each file's site, in order, in place of its stem.")
    ] = None,
    scheduler: SchedulerOption = None,
    no_report: console.NoReportFlag = False,
    as_json: console.JsonFlag = False,
    quiet: console.QuietFlag = False,
) -> None:
    """Fit a study to files that you hold.

    Example: fedinla fit study.toml north.csv south.csv --out result
    """
    with quick_imports():
        from fedinla.backends.fitting import fit_in_process
        from fedinla.linalg import reuse_freed_memory
        from fedinla.results import check_destination
        from fedinla.study import Study

    reuse_freed_memory()
    check_destination(out)
    model, sites = Study.read(study), console.sites_of(files, name or ())
    result, private = fit_in_process(model, sites, method, console.progress_printer(quiet), scheduler=scheduler)
    console.deliver(result, out, private, report=not no_report, as_json=as_json)


def update(
    earlier: Annotated[Path, typer.Argument(metavar="DIR", help="A result of --method recursive.")],
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="New rows: each file is a batch, in order.")],
    out: Annotated[Path, typer.Option("--out", metavar="DIR2", help="The new result folder. It may be DIR.")],
    study: Annotated[
        Path | None,
        typer.Option("--study", metavar="STUDY", help="The same model with a longer range, more levels or new priors."),
    ] = None,
    scheduler: SchedulerOption = None,
    no_report: console.NoReportFlag = False,
    as_json: console.JsonFlag = False,
    quiet: console.QuietFlag = False,
) -> None:
    """Add batches to a recursive result, without the earlier files.

    Example: fedinla update result march.csv --out result
    """
    from fedinla.backends.fitting import fit_in_process
    from fedinla.linalg import reuse_freed_memory
    from fedinla.results import check_destination, read_result
    from fedinla.results.folder import read_every_private
    from fedinla.study import Study

    reuse_freed_memory()
    previous = read_result(earlier)
    check_destination(out)
    chosen = Study.read(study) if study else previous.study
    progress = console.progress_printer(quiet)
    result, private = fit_in_process(chosen, console.sites_of(files), "recursive", progress, previous, scheduler)
    if out.resolve() == earlier.resolve():
        # Without their rows, the earlier batches' private effects could not be computed again.
        private = {site: own for site, own in read_every_private(earlier).items() if own.effects} | private
    console.deliver(result, out, private, report=not no_report, as_json=as_json)
