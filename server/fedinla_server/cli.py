"""The `fedinla-coordinator` command. Each subcommand imports what it needs, so that --help is quick."""

import json
import logging
import sys
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedinla.errors import FedinlaError, InputError
from fedinla.wire.addresses import Address
from fedinla.wire.limits import check_name
from fedinla_server.capacity import FEWEST_CALLS
from fedinla_server.settings import Settings, parse_duration

if TYPE_CHECKING:
    from fedinla_server.home import Home

app = typer.Typer(
    help="Run a fedinla consortium: enrol its members and conduct their studies. The coordinator never sees a row.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

DEFAULT_HOME = Path("~/.fedinla-coordinator")
HomeOption = Annotated[
    Path, typer.Option(envvar="FEDINLA_COORDINATOR_HOME", metavar="DIR", help="Holds the authority and the store.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]


class InvitedRole(StrEnum):
    SITE = "site"
    ANALYST = "analyst"


def _open(folder: Path, migrate: bool = True) -> "Home":
    from fedinla_server.home import Home

    return Home.open(folder.expanduser(), migrate)


def _time(seconds: float | None) -> str:
    return "" if seconds is None else datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")


def _dialled(address: Address) -> Address:
    if address.host in ("0.0.0.0", "::") or not address.port:
        raise InputError(f"Members cannot dial {address}. Give this machine's name and port; `serve` takes --bind.")
    return address


@app.command(epilog="Example: fedinla-coordinator init --advertise hub.example.org:7443 --host 192.0.2.10")
def init(
    advertise: Annotated[
        str, typer.Option(envvar="FEDINLA_COORDINATOR_ADVERTISE", metavar="HOST:PORT", help="Where members dial.")
    ],
    host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Another DNS name or IP address to certify. Repeatable.")
    ] = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Make the certificate authority and the store."""
    from fedinla_server.home import Home

    address = _dialled(Address.parse(advertise))
    made = Home.create(home.expanduser(), address, host or ())
    facts = {"home": str(made.folder), "advertise": str(address), "fingerprint": made.authority.fingerprint}
    text = "Made a coordinator for {advertise} in {home}.\nAuthority fingerprint: {fingerprint}".format(**facts)
    print(json.dumps(facts) if as_json else text)


@app.command(epilog="Example: fedinla-coordinator serve --bind 0.0.0.0:7443 --metrics 127.0.0.1:9464")
def serve(
    bind: Annotated[
        str,
        typer.Option(
            envvar="FEDINLA_COORDINATOR_BIND",
            metavar="HOST:PORT",
            show_default=False,
            help="Where to listen. By default the advertised port on every interface, or on loopback if advertised so.",
        ),
    ] = "",
    metrics: Annotated[
        str, typer.Option(metavar="HOST:PORT", show_default=False, help="Serve Prometheus metrics. Off by default.")
    ] = "",
    away_deadline: Annotated[str, typer.Option(metavar="TIME", help="For an awaited site to connect.")] = "3d",
    answer_deadline: Annotated[str, typer.Option(metavar="TIME", help="For a site to answer one round.")] = "4d",
    approval_deadline: Annotated[str, typer.Option(metavar="TIME", help="For a site to accept a study.")] = "30d",
    certificate_lifetime: Annotated[str, typer.Option(metavar="TIME", help="Members renew halfway.")] = "365d",
    open_calls: Annotated[
        int, typer.Option(metavar="N", min=FEWEST_CALLS, help="Calls served at once. Studies beyond it are queued.")
    ] = Settings.open_calls,
    network_drive: Annotated[
        bool, typer.Option("--network-drive", help="The home is on one, although it does not look so.")
    ] = False,
    scheduler: Annotated[
        str,
        typer.Option(metavar="ADDRESS", show_default=False, help="Factorise large fields on a Dask cluster you trust."),
    ] = "",
    home: HomeOption = DEFAULT_HOME,
    quiet: Annotated[bool, typer.Option("--quiet", help="Log only warnings and errors.")] = False,
    verbose: Annotated[bool, typer.Option("--verbose", help="Also log every round.")] = False,
) -> None:
    """Serve until SIGTERM or Ctrl-C. Open studies resume where they were. Logs are JSON lines on stderr."""
    from fedinla.wire.daemons import daemon_process

    settings = Settings(
        away_deadline=parse_duration(away_deadline),
        answer_deadline=parse_duration(answer_deadline),
        approval_deadline=parse_duration(approval_deadline),
        certificate_lifetime=parse_duration(certificate_lifetime),
        open_calls=open_calls,
        network_drive=network_drive,
    )
    level = logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO
    with daemon_process(level) as stop, ExitStack() as stack:
        from fedinla_server.coordinator import serving
        from fedinla_server.fitting import check_scheduler, fit

        if scheduler:
            check_scheduler(scheduler)
        opened = _open(home)
        everywhere = opened.advertise if opened.advertise.is_loopback else Address("0.0.0.0", opened.advertise.port)
        stack.callback(opened.database.close)
        listening = Address.parse(bind) if bind else everywhere
        coordinator = stack.enter_context(serving(opened, listening, settings, partial(fit, scheduler=scheduler)))
        if metrics:
            from fedinla_server.metrics import exporting

            stack.enter_context(exporting(coordinator.scheduler, Address.parse(metrics)))
        stop.wait()


@app.command(epilog='Example: fedinla-coordinator invite "St Mary" --role site --expires 3d')
def invite(
    name: Annotated[str, typer.Argument(help="The new member's name. A site's appears in results.")],
    role: Annotated[InvitedRole, typer.Option(help="A site holds rows. An analyst submits studies.")],
    expires: Annotated[str, typer.Option(metavar="TIME", help="How long the invitation can be used.")] = "7d",
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Print a single-use invitation. It is a secret: whoever holds it can join under that name."""
    from fedinla.wire.certificates import Role

    invitation = _open(home).invite(name, Role(role), parse_duration(expires))
    text, until = invitation.encode(), invitation.expires.isoformat(timespec="seconds")
    print(json.dumps({"name": name, "role": role, "expires": until, "invitation": text}) if as_json else text)


@app.command(epilog="Example: fedinla-coordinator members --json")
def members(home: HomeOption = DEFAULT_HOME, as_json: JsonOption = False) -> None:
    """List members and invitations, with when each member was last seen and its release."""
    from fedinla.release import own_features
    from fedinla.wire.limits import printable
    from fedinla.wire.tables import aligned

    rows = [
        {
            "name": member.name,
            "role": member.role,
            "standing": member.standing,
            "expires": _time(member.expires),
            "seen": _time(member.seen),
            "data": member.data,
            "release": "" if member.release is None else printable(member.release.version[:40]) or "first",
            "up_to_date": None if member.release is None else own_features() <= set(member.release.features),
            "fingerprint": member.fingerprint,
            "old_authority": _time(member.old_authority),
        }
        for member in _open(home).members.all().values()
    ]
    if not as_json and not any(row["old_authority"] for row in rows):
        for row in rows:
            del row["old_authority"]
    print(json.dumps(rows) if as_json else aligned(rows) or "No members yet. `fedinla-coordinator invite` adds one.")


@app.command(epilog='Example: fedinla-coordinator revoke "St Mary"')
def revoke(
    name: Annotated[str, typer.Argument(help="A member or an invitee.")], home: HomeOption = DEFAULT_HOME
) -> None:
    """End a membership or withdraw an invitation. Its open calls are cut and its open studies end."""
    _open(home).members.revoke(check_name(name, "member"))
    print(f"Revoked '{name}'.")


@app.command(epilog="Example: fedinla-coordinator studies --open")
def studies(
    only_open: Annotated[bool, typer.Option("--open", help="Leave out those that have ended.")] = False,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """List all analysts' studies, oldest first, with the sites that have yet to accept or to close each."""
    from fedinla.wire.states import ENDED, state_name
    from fedinla.wire.tables import aligned

    rows = [
        {
            "id": study,
            "state": "purged" if record.purged else state_name(record.status.state),
            "submitted": _time(record.status.submitted),
            "analyst": record.analyst,
            "method": record.status.method,
            "data": record.status.data,
            "result_bytes": record.result_bytes,
            "sites": list(record.status.sites),
            "awaited": record.awaited,
            **({"cause": record.status.failure.message} if as_json else {}),
        }
        for study, record in _open(home).studies.records().items()
        if not (only_open and record.status.state in ENDED)
    ]
    print(json.dumps(rows) if as_json else aligned(rows) or "No studies.")


@app.command(epilog='Example: fedinla-coordinator cancel 3f9a61c07be2 --reason "Its ethics approval has lapsed."')
def cancel(
    study: Annotated[str, typer.Argument(metavar="ID", help="As listed by `studies`.")],
    reason: Annotated[str, typer.Option(metavar="TEXT", show_default=False, help="For its analyst and sites.")] = "",
    home: HomeOption = DEFAULT_HOME,
) -> None:
    """End any analyst's open study, whether or not the coordinator is serving."""
    from fedinla.wire.states import state_name
    from fedinla_server import housekeeping

    state = state_name(housekeeping.cancel(_open(home).studies, study, reason))
    print(f"Study {study} {'is cancelled' if state == 'cancelled' else f'had already {state}'}.")


@app.command(epilog="Example: fedinla-coordinator purge --older-than 365d --dry-run")
def purge(
    ids: Annotated[list[str] | None, typer.Argument(metavar="[ID]...", help="Studies that have ended.")] = None,
    older_than: Annotated[
        str, typer.Option(metavar="TIME", show_default=False, help="All ended studies submitted longer ago than this.")
    ] = "",
    force: Annotated[bool, typer.Option("--force", help="Even a result that a site has not fetched.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would be purged.")] = False,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Erase the study files and results of ended studies for good. What members have fetched stays with them."""
    from fedinla_server import housekeeping

    if bool(ids) == bool(older_than):
        raise InputError("Say which studies to purge: either give their ids, or --older-than.")
    store = _open(home).studies
    if ids:
        chosen = housekeeping.named(store, ids, force)
        kept: dict[str, str] = {}
    else:
        chosen, kept = housekeeping.older_than(store, parse_duration(older_than), force)
    if not dry_run:
        store.purge(chosen)
    lines = [f"{'Would purge' if dry_run else 'Purged'}: {', '.join(chosen) or 'nothing'}.", *kept.values()]
    print(json.dumps({"purged": chosen, "kept": kept, "dry_run": dry_run}) if as_json else "\n".join(lines))


@app.command(epilog="Example: fedinla-coordinator add-host fedinla.example.org --advertise")
def add_host(
    host: Annotated[str, typer.Argument(help="A DNS name or an IP address, without a port.")],
    advertise: Annotated[bool, typer.Option("--advertise", help="Also put it into new invitations.")] = False,
    home: HomeOption = DEFAULT_HOME,
) -> None:
    """Certify another name under which members may dial. A serving coordinator takes it up at once."""
    opened = _open(home)
    _dialled(replace(opened.advertise, host=host))
    changed = opened.add_host(host, advertise)
    print(f"Members may dial {', '.join(changed.hosts)}. New invitations lead to {changed.advertise}.")


@app.command(epilog="Example: fedinla-coordinator renew-authority")
def renew_authority(home: HomeOption = DEFAULT_HOME) -> None:
    """Extend the authority to 20 years from now. Its key stays, so nobody has to enrol again."""
    from fedinla_server.home import CERTIFICATE

    renewed = _open(home).renew_authority()
    print(
        f"The authority now expires on {renewed.authority.expires:%Y-%m-%d}, and keeps its fingerprint.\n"
        "Members fetch it when they next renew. Until then, `members` shows when each one's old copy expires.\n"
        f"One with an older release must upgrade before that day, or copy {renewed.folder / CERTIFICATE} into its home."
    )


@app.command(epilog="Example: fedinla-coordinator backup /backups/fedinla-monday")
def backup(folder: Annotated[Path, typer.Argument(help="A new folder.")], home: HomeOption = DEFAULT_HOME) -> None:
    """Copy the home consistently, even while serving, and verify the copy. To restore, serve it with --home."""
    _open(home, migrate=False).back_up(folder)  # so that an earlier release can still serve the copy
    print(f"Backed up to {folder} and verified. It holds the authority's key, so keep it as safe as the original.")


@app.command(epilog="Example: fedinla-coordinator health --address localhost:7443")
def health(
    address: Annotated[
        str, typer.Option(metavar="HOST:PORT", show_default=False, help="By default the advertised address.")
    ] = "",
    home: HomeOption = DEFAULT_HOME,
) -> None:
    """Ask the gRPC health service. Exits 0 if the coordinator is serving."""
    from fedinla_server.probe import check_health

    opened = _open(home)
    check_health(opened, Address.parse(address) if address else opened.advertise)
    print("serving")


def main() -> None:
    try:
        app()
    except FedinlaError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    except OSError as error:
        sys.exit(f"error: {error}")
