"""`fedinla init` and `fedinla check`: from one site's file to a study that will run there. Both work offline."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from fedinla.errors import InputError
from fedinla_client.cli import console
from fedinla_client.cli.membership import DEFAULT_HOME, HomeOption, load_member
from fedinla_client.cli.site_setup import ConfigOption

FileArgument = Annotated[Path, typer.Argument(metavar="FILE", help="One site's table.")]
_LINES_SHOWN = 8


def register(app: typer.Typer) -> None:
    app.command(epilog="Example: fedinla init north.csv --response deaths --out study.toml")(init)
    app.command(epilog="Example: fedinla check study.toml north.csv --policy policy.toml")(check)


def init(
    file: FileArgument,
    response: Annotated[
        str, typer.Option(metavar="COLUMN", show_default=False, help="The outcome. Without it, a guess.")
    ] = "",
    out: Annotated[Path | None, typer.Option(metavar="STUDY", help="A new file. Without it, stdout.")] = None,
    as_json: console.JsonFlag = False,
    quiet: console.QuietFlag = False,
) -> None:
    """Write a commented starter study for a file's columns."""
    from fedinla.offline.starter import starter_study
    from fedinla.tables import read_table

    (site,) = console.sites_of([file])
    table = read_table(file, site, [response] if response else [])
    if response:  # it has helped to find the header, and now every column is wanted, in one pass
        table = read_table(file, site, table.columns)
    starter = starter_study(table, response)
    if out:
        try:
            with out.open("x", encoding="utf-8") as stream:
                stream.write(starter.text)
        except OSError as error:
            raise InputError(f"'{out}' cannot be created: {error.strerror}. Choose another --out.") from None
    if as_json:
        print(json.dumps(asdict(starter)))
    elif not out:
        print(starter.text, end="")
    if not quiet:
        step = f"Edit {out}, then run: fedinla check {out} {file}" if out else "To save it, add --out study.toml."
        console.tell(console.printable(f"Guessed a {starter.family} model: {starter.formula}\n{step}"))


def check(
    study: console.StudyArgument,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="One site's table. Without it, a data set of site.toml.")
    ] = None,
    policy: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Fail if this policy would refuse. Without it, only tell of the default."),
    ] = None,
    site: Annotated[
        str, typer.Option(metavar="NAME", show_default=False, help="Default: the file's stem, or the member's name.")
    ] = "",
    data: Annotated[
        str, typer.Option(metavar="NAME", show_default=False, help="The data set's name in site.toml or the policy.")
    ] = "",
    config: ConfigOption = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: console.JsonFlag = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print only what is wrong.")] = False,
) -> None:
    """Show how a file or a data set is read, and what would stop a study there. Nothing is sent."""
    from fedinla.checks.study import check_study
    from fedinla.findings import SENTENCES
    from fedinla.local.disclosure.anonymous import anonymous_breaches
    from fedinla.offline.inspection import inspect
    from fedinla.study import Study
    from fedinla_client.policy import Policy, breaches, refusal, withholding
    from fedinla_client.policy.review import study_breaches
    from fedinla_client.policy.total import own_breaches, shown_by_study
    from fedinla_client.site.datasets import DataSet
    from fedinla_client.site.site_file import NAME, SiteFile

    model, home = Study.read(study), home.expanduser()
    # A file by itself may be another site's, so the home's settings apply only when they are asked for.
    settings = (SiteFile.find(home, config) if config or not file else SiteFile()).with_flags({}, policy)
    if model.privacy and not (file or settings.data):
        return _check_privacy(model, None, site, as_json, quiet)
    if file:
        name = site or next(iter(console.sites_of([file])))
        source = next((each for each in settings.data.values() if each.is_file(file)), DataSet(file=file))
    else:
        from fedinla.consortium.member import SETTINGS

        data, source = settings.chosen(data)
        name = site or (load_member(home).identity.name if (home / SETTINGS).exists() else data)
    if model.privacy:
        if (given := settings.policy) and (refused := study_breaches(given, model, name, data or given.budgeted)):
            raise InputError(str(refusal(name, refused)))
        return _check_privacy(model, source, name, as_json, quiet)
    rules = settings.policy or Policy()
    policy = (policy or config or home / NAME) if settings.policy else None
    facts: dict[str, Any] = {"site": name, "file": str(file or source.place)}
    table = source.read(name, model.columns_at(name))
    found = inspect(model, table, rules.person_in(data), withholding(rules, model, data))
    facts |= {"rows": len(table), "notes": found.notes, "columns": [asdict(column) for column in found.columns]}
    del table  # the policy's rules need the room
    for rows in found.rows:
        facts |= {
            "rows_used": len(rows.observed.y),
            "left_out": {key: lines.tolist() for key, lines in rows.left_out.items()},
        }
        facts |= {"rows_outside_subset": rows.selection.outside} if model.subset or rows.selection.outside else {}
        facts |= {"weighted": True} if model.frequency or model.weights else {}
        facts |= {"total_frequency": rows.count} if model.frequency else {}
        if not found.problems:
            alone = breaches(rules, model, rows, data, found.transforms)
            broken = own_breaches(rules, model, rows, alone, shown_by_study(model))
            if found.anonymous and rules.checks_rows_of(data):
                broken += anonymous_breaches(rules, model, rows, found.transforms, found.anonymous)
            facts["policy"] = {"file": policy and str(policy), "breaches": [each._asdict() for each in broken]}
            if rules.rules_apply_to == "total":
                own = {each.what for each in broken}
                facts["policy"]["left_to_total"] = [each._asdict() for each in alone if each.what not in own]
            found.problems += [str(refusal(name, broken))] if broken and policy else []
    facts["warnings"] = [
        f"{SENTENCES[each.kind].format(column=each.column, sites='this site')} {each.detail}" for each in found.findings
    ]
    facts["warnings"] += source.warnings
    found.attempt(lambda: facts["warnings"].extend(check_study(model)))
    facts |= {"problems": found.problems, "ok": not found.problems}
    if as_json:
        print(json.dumps(facts))
    elif not quiet:
        from fedinla.wording import printable

        print("\n".join(map(printable, _in_words(facts))), flush=True)
    for warning in facts["warnings"]:
        console.warn(warning)
    if found.problems:
        raise InputError("\nerror: ".join(found.problems))


def _check_privacy(*arguments: Any) -> None:
    from fedinla_client.cli.check_privacy import check_privacy

    check_privacy(*arguments)


def _in_words(facts: dict[str, Any]) -> Iterator[str]:
    from fedinla.report.text import aligned
    from fedinla.wording import counted

    yield f"Site '{facts['site']}': {counted(facts['rows'], 'row')} in {facts['file']}"
    yield from (f"  {note}" for note in facts["notes"])
    columns = [[each["name"], each["kind"], f"{each['missing']:,}", each["content"]] for each in facts["columns"]]
    yield from ("", *aligned([["Column", "read as", "missing", "values"], *columns], right=[2]), "")
    if "rows_used" in facts:
        yield f"{counted(facts['rows_used'], 'row')} used, {facts['rows'] - facts['rows_used']:,} left out."
        if outside := facts.get("rows_outside_subset"):
            cause = "A weight of 0 or the subset" if "weighted" in facts else "The subset"
            yield f"  {cause} excludes {counted(outside, 'row')}."
        if "total_frequency" in facts:
            yield f"  By their frequencies they stand for {counted(facts['total_frequency'], 'row')}."
        for column, lines in facts["left_out"].items():
            more = f" and {len(lines) - _LINES_SHOWN:,} more" if len(lines) > _LINES_SHOWN else ""
            yield f"  '{column}' is missing on line {', '.join(map(str, lines[:_LINES_SHOWN]))}{more}."
    if "policy" in facts:
        broken, path = facts["policy"]["breaches"], facts["policy"]["file"]
        subject = f"The policy {path}" if path else "The default policy"
        left = facts["policy"].get("left_to_total", ())
        if broken or not left:
            yield f"{subject} would refuse the study:" if broken else f"{subject} allows these rows and columns."
        yield from map(_breach_in_words, broken)
        if remedies := dict.fromkeys(remedy for breach in broken for remedy in breach["remedies"]):
            yield from ("What may help:", *(f"  {remedy}" for remedy in remedies))
        if left:
            yield f"{subject} judges the total over three sites or more, so these verdicts depend on the other sites:"
            yield from map(_breach_in_words, left)
    if facts["ok"]:
        yield "The file fits the study" + (", but see the warnings." if facts["warnings"] else ".")


def _breach_in_words(breach: dict[str, Any]) -> str:
    return f"  {breach['rule']}: {breach['what']}" + (f" ({breach['detail']})" if breach["detail"] else "")
