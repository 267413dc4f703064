"""`fedinla site`: a data steward's commands."""

import json
import logging
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from fedinla.errors import InputError
from fedinla_client.cli.console import JsonFlag, NoReportFlag
from fedinla_client.cli.membership import DEFAULT_HOME, HomeOption, load_member
from fedinla_client.cli.site_budget import budget
from fedinla_client.cli.site_health import health
from fedinla_client.cli.site_setup import ConfigOption, DataOption, EarlierOption, data_files, init, peers, setup
from fedinla_client.cli.stewards import notify, serving_stewards, stewards

ByOption = Annotated[
    str, typer.Option(metavar="NAME", show_default=False, help="Who decides, for the log, which also has the account.")
]


def register(app: typer.Typer) -> None:
    site = typer.Typer(help="Serve a site's data, decide on studies and read the audit log.", no_args_is_help=True)
    site.command(epilog="Example: fedinla site setup --data melanoma=deaths.csv --person patient_id")(setup)
    site.command(epilog="Example: fedinla site init --person patient_id")(init)
    site.command(epilog="Example: fedinla site serve --config /etc/fedinla/site.toml")(serve)
    site.command(epilog='Example: fedinla site stewards --add "Grace Hopper"')(stewards)
    site.command(epilog="Example: fedinla site notify --config /etc/fedinla/site.toml")(notify)
    site.command(epilog="Example: fedinla site approve 3f9a61c07be2")(approve)
    site.command(epilog="Example: fedinla site withdraw 3f9a61c07be2")(withdraw)
    site.command(epilog="Example: fedinla site peers --forget south")(peers)
    site.command(epilog="Example: fedinla site budget --home /srv/fedinla")(budget)
    site.command(epilog="Example: fedinla site audit --home /srv/fedinla")(audit)
    site.command(epilog="Example: fedinla site health --home /srv/fedinla")(health)
    app.add_typer(site, name="site")


def serve(
    config: ConfigOption = None,
    data: DataOption = None,
    policy: Annotated[
        Path | None, typer.Option(metavar="FILE", help="If site.toml has none. With neither, the strict defaults.")
    ] = None,
    results: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Gets a folder for each finished study. Default: HOME/results.")
    ] = None,
    no_report: NoReportFlag = False,
    console: Annotated[bool, typer.Option("--console", help="Serve the steward's web console too.")] = False,
    home: HomeOption = DEFAULT_HOME,
    quiet: Annotated[bool, typer.Option("--quiet", help="Log only warnings and errors.")] = False,
) -> None:
    """Take part in studies until stopped. It dials out to the coordinator. Logs are JSON lines on stderr."""
    from fedinla.wire.daemons import daemon_process

    with daemon_process(logging.WARNING if quiet else logging.INFO) as stop:
        from fedinla_client.site import daemon
        from fedinla_client.site.site_file import SiteFile

        member = load_member(home)
        settings = SiteFile.find(member.home, config).with_flags(data_files(data), policy)
        offer = settings.to_serve(member.home, results, not no_report)
        with serving_stewards(member, settings, offer, console, stop):
            daemon.serve(member, offer, stop)


def approve(
    study: Annotated[str, typer.Argument(metavar="[ID]", show_default=False, help="Without it, list what waits.")] = "",
    decline: Annotated[bool, typer.Option("--decline", help="Refuse the study, which ends it for everyone.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask for confirmation at a terminal.")] = False,
    by: ByOption = "",
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonFlag = False,
) -> None:
    """Show the studies that wait for the steward, or decide one."""
    from fedinla.wire.certificates import Role
    from fedinla_client.site.folder import StudyFolder
    from fedinla_client.site.standing import without_database

    home = load_member(home).acting_as(Role.SITE).home
    waiting = {folder.id: folder for folder in StudyFolder.undecided(home)}
    if not study:
        if decline:
            raise InputError("Say which study to decline. `fedinla site approve` lists those that wait.")
        if as_json:
            print(
                json.dumps([{"id": f.id, "digest": f.digest, "description": f.description} for f in waiting.values()])
            )
        else:
            texts = (f"{f.description}\nTo approve: fedinla site approve {f.id}" for f in waiting.values())
            print("\n\n".join(texts) or "No study waits for a decision.")
        for each in without_database(home):
            print(f"note: Study {each.id} waits for its rows. {each.outage}", file=sys.stderr)
        return
    if study not in waiting:
        raise InputError(f"No study {study!r} waits for a decision. Waiting: {', '.join(waiting) or 'none'}.")
    folder = waiting[study]
    seen = folder.review
    print(seen.description, file=sys.stderr)
    if sys.stdin.isatty() and not yes:
        typer.confirm("Decline this study?" if decline else "Approve this study?", abort=True, err=True)
    if not folder.decide(approved=not decline, who=_who(by), seen=seen):
        raise InputError(f"Study {study} has been decided meanwhile. `fedinla site audit` says how.")
    verdict = f"{'Declined' if decline else 'Approved'} study {study}."
    print(json.dumps({"id": study, "approved": not decline}) if as_json else verdict)


def withdraw(
    study: Annotated[
        str, typer.Argument(metavar="[ID]", show_default=False, help="Without it, list what is open.")
    ] = "",
    by: ByOption = "",
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonFlag = False,
) -> None:
    """Stop taking part in a study, which ends it for everyone. The site sends no further answer."""
    from fedinla.wire.certificates import Role
    from fedinla_client.site.folder import StudyFolder

    going = {folder.id: folder for folder in StudyFolder.open(load_member(home).acting_as(Role.SITE).home)}
    if not study:
        texts = (f"{f.description.splitlines()[0]}\nTo withdraw: fedinla site withdraw {f.id}" for f in going.values())
        print(json.dumps([{"id": each} for each in going]) if as_json else "\n\n".join(texts) or "No study is open.")
        return
    if study not in going:
        raise InputError(f"No study {study!r} is open at this site. Open: {', '.join(going) or 'none'}.")
    going[study].withdraw(_who(by))
    verdict = f"Withdrew from study {study}. What was sent before cannot be recalled; `fedinla site audit` lists it."
    print(json.dumps({"id": study, "withdrawn": True}) if as_json else verdict)


def audit(
    head: Annotated[
        str,
        typer.Option(
            metavar="HASH", show_default=False, help="The head from an earlier audit, which must still be there."
        ),
    ] = "",
    earlier: EarlierOption = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonFlag = False,
) -> None:
    """Print all that was asked and sent, verify the log, and compare it with the studies in the home."""
    from fedinla.wire.certificates import Role
    from fedinla_client.audit import AuditLog, narrate
    from fedinla_client.site.folder import AUDIT_LOG
    from fedinla_client.site.records import check_log

    path = load_member(home).acting_as(Role.SITE).home / AUDIT_LOG
    for line in narrate(path, head, lambda: check_log(path.parent, earlier or ())):
        if not as_json:
            print(line)
    if as_json:
        print(
            json.dumps([{"hash": link.hash, **link.entry.model_dump(mode="json")} for link in AuditLog(path).links()])
        )


def _who(name: str) -> str:
    """The account comes from the system. The rest is the steward's own word."""
    name = name or os.environ.get("SUDO_USER", "")
    return f"{name} (account {_account()})" if name else f"account {_account()}"


def _account() -> str:
    try:
        import pwd
    except ImportError:  # Windows
        return os.environ.get("USERNAME", "unknown")
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:  # as in a container
        return str(os.getuid())
