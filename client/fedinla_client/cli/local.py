"""Commands that need no network."""

from typing import Annotated

import typer

from fedinla_client.cli import console


def register(app: typer.Typer) -> None:
    app.command()(fit)


def fit(
    study: console.StudyArgument,
    files: console.FilesArgument,
    out: console.OutOption,
    method: Annotated[str, typer.Option(metavar="M", help="exact, consensus, recursive or pooled.")] = "exact",
    no_report: console.NoReportFlag = False,
    as_json: console.JsonFlag = False,
    quiet: console.QuietFlag = False,
) -> None:
    """Fit a study in one process.

    Example: fedinla fit study.toml north.csv south.csv --out result
    """
    from fedinla.fitting import fit_in_process
    from fedinla.linalg import reuse_freed_memory
    from fedinla.results import check_destination
    from fedinla.study import Study

    reuse_freed_memory()
    check_destination(out)
    result, private = fit_in_process(
        Study.read(study), console.sites_of(files), method, console.progress_printer(quiet)
    )
    console.deliver(result, out, private, report=not no_report, as_json=as_json)
