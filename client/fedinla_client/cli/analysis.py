"""An analyst's commands: sites, submit, status, result and cancel."""

import json
import math
from pathlib import Path
from typing import Annotated

import typer

from fedinla_client.cli import console
from fedinla_client.cli.console import JsonFlag
from fedinla_client.cli.membership import DEFAULT_HOME, HomeOption, load_member

StudyId = Annotated[str, typer.Argument(metavar="ID", help="As printed by `fedinla submit`.")]
WaitFlag = Annotated[bool, typer.Option("--wait", help="Wait until the study ends.")]


def register(app: typer.Typer) -> None:
    for command, example in (
        (sites, "fedinla sites --json"),
        (submit, "fedinla submit study.toml --data melanoma --site north --site south --site west"),
        (status, "fedinla status 3f9a61c07be2"),
        (result, "fedinla result 3f9a61c07be2 --out melanoma --wait"),
        (cancel, "fedinla cancel 3f9a61c07be2"),
    ):
        app.command(epilog=f"Example: {example}")(command)


def sites(home: HomeOption = DEFAULT_HOME, as_json: JsonFlag = False) -> None:
    """List the consortium's sites, the data sets that they offer, and what is left of any privacy budget."""
    from fedinla.consortium.analyst import Analyst
    from fedinla.wire.tables import aligned

    found = Analyst(load_member(home)).sites()
    words = "{}: ε = {epsilon_left:g} left of {epsilon:g} at δ = {delta:g}"
    for site in (each for each in found if "budgets" in each and not as_json):
        site["budgets"] = [words.format(name, **budget) for name, budget in site["budgets"].items()]
    print(json.dumps(found) if as_json else aligned(found) or "No site has been invited yet.")


def submit(
    study: console.StudyArgument,
    data: Annotated[
        str, typer.Option(metavar="NAME", show_default=False, help="The data set. Default: the only one on offer.")
    ] = "",
    site: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Repeatable. Default: every site that offers the data set.")
    ] = None,
    method: Annotated[
        str, typer.Option(metavar="M", show_default=False, help="exact (default), consensus or recursive.")
    ] = "",
    update: Annotated[
        str, typer.Option(metavar="ID", show_default=False, help="Add these rows to a finished recursive study.")
    ] = "",
    at_least: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=2, max=2**16, help="Go on with the sites that accept, if N or more do. Default: all must."
        ),
    ] = None,
    unmasked: Annotated[
        bool,
        typer.Option("--no-secure-aggregation", help="Show the coordinator each site's answer, if sites allow it."),
    ] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Wait for the result and write it here.")] = None,
    wait: WaitFlag = False,
    timeout: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", min=0, help="How long to try to submit. Default: 300, or no limit if it waits anyway."
        ),
    ] = None,
    no_report: console.NoReportFlag = False,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonFlag = False,
    quiet: console.QuietFlag = False,
) -> None:
    """Propose a study to the sites and print its id. It runs once all have accepted, or as --at-least says."""
    from fedinla.consortium.analyst import Analyst, check_finished
    from fedinla.consortium.status import facts_of
    from fedinla.results import check_destination
    from fedinla.study import Study

    analyst, model, tell = Analyst(load_member(home)), Study.read(study), console.progress_printer(quiet)
    if out:
        check_destination(out)
    latest = analyst.submit_study(
        model,
        console.warn,
        data=data,
        sites=site or None,
        method=method,
        update=update,
        at_least=at_least,
        unmasked=unmasked,
        timeout=math.inf if timeout is None and (wait or out) else timeout,
        tell=tell,
    )
    tell(f"Submitted study {latest.id} on '{latest.data}' to {', '.join(latest.sites)}.")
    if out:
        return console.deliver(analyst.await_result(latest.id, tell), out, {}, report=not no_report, as_json=as_json)
    if wait:
        check_finished(latest := analyst.await_end(latest.id, tell))
    print(json.dumps(facts_of(latest)) if as_json else latest.id)


def status(
    study: Annotated[str, typer.Argument(metavar="[ID]", show_default=False, help="Without it, all of yours.")] = "",
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonFlag = False,
) -> None:
    """Say how your studies stand, whom they wait for and why."""
    from fedinla.consortium.analyst import Analyst
    from fedinla.consortium.status import facts_of, waits_in_words
    from fedinla.wire.limits import printable
    from fedinla.wire.states import ENDED
    from fedinla.wire.tables import aligned

    analyst = Analyst(load_member(home))
    statuses = [analyst.status(study)] if study else analyst.statuses()
    facts = [facts_of(each) for each in statuses]
    if as_json:
        print(json.dumps(facts[0] if study else facts))
        return
    columns = ("id", "state", "submitted", "method", "data", "rounds", "sites")
    print(aligned([{key: row[key] for key in columns} for row in facts]) or "No studies yet.")
    for each in statuses:
        if study or each.state not in ENDED:
            for line in filter(None, (*each.progress[-1:], *waits_in_words(each), each.failure.message)):
                print(printable(line if study else f"{each.id}: {line}"))


def result(
    study: StudyId,
    out: console.OutOption,
    wait: WaitFlag = False,
    no_report: console.NoReportFlag = False,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonFlag = False,
    quiet: console.QuietFlag = False,
) -> None:
    """Fetch a finished study's posterior and write its folder."""
    from fedinla.consortium.analyst import Analyst
    from fedinla.results import check_destination

    check_destination(out)
    analyst = Analyst(load_member(home))
    tell = console.progress_printer(quiet)
    found = analyst.await_result(study, tell) if wait else analyst.finished_result(analyst.status(study))
    console.deliver(found, out, {}, report=not no_report, as_json=as_json)


def cancel(study: StudyId, home: HomeOption = DEFAULT_HOME, as_json: JsonFlag = False) -> None:
    """End one of your open studies."""
    from fedinla.consortium.analyst import Analyst
    from fedinla.consortium.status import facts_of

    facts = facts_of(Analyst(load_member(home)).cancel(study))
    outcome = "is cancelled" if facts["state"] == "cancelled" else f"had already {facts['state']}"
    print(json.dumps(facts) if as_json else f"Study {study} {outcome}.")
