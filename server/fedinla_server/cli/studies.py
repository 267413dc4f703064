"""Listing, cancelling and purging studies."""

import json
from typing import Annotated

import typer

from fedinla.errors import InputError
from fedinla_server.cli.options import DEFAULT_HOME, HomeOption, JsonOption, iso_time, open_home
from fedinla_server.settings import parse_duration


def register(app: typer.Typer) -> None:
    app.command(epilog="Example: fedinla-coordinator studies --open")(studies)
    app.command(epilog='Example: fedinla-coordinator cancel 3f9a61c07be2 --reason "Its ethics approval has lapsed."')(
        cancel
    )
    app.command(epilog="Example: fedinla-coordinator purge --older-than 365d --dry-run")(purge)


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
            "submitted": iso_time(record.status.submitted),
            "analyst": record.analyst,
            "method": record.status.method,
            "data": record.status.data,
            "result_bytes": record.result_bytes,
            "sites": list(record.status.sites),
            "awaited": record.awaited,
            **({"cause": record.status.failure.message} if as_json else {}),
        }
        for study, record in open_home(home).studies.records().items()
        if not (only_open and record.status.state in ENDED)
    ]
    print(json.dumps(rows) if as_json else aligned(rows) or "No studies.")


def cancel(
    study: Annotated[str, typer.Argument(metavar="ID", help="As listed by `studies`.")],
    reason: Annotated[str, typer.Option(metavar="TEXT", show_default=False, help="For its analyst and sites.")] = "",
    home: HomeOption = DEFAULT_HOME,
) -> None:
    """End any analyst's open study, whether or not the coordinator is serving."""
    from fedinla.wire.states import state_name
    from fedinla_server import housekeeping

    state = state_name(housekeeping.cancel(open_home(home).studies, study, reason))
    print(f"Study {study} {'is cancelled' if state == 'cancelled' else f'had already {state}'}.")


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
    store = open_home(home).studies
    if ids:
        chosen = housekeeping.named(store, ids, force)
        kept: dict[str, str] = {}
    else:
        chosen, kept = housekeeping.older_than(store, parse_duration(older_than), force)
    if not dry_run:
        store.purge(chosen)
    lines = [f"{'Would purge' if dry_run else 'Purged'}: {', '.join(chosen) or 'nothing'}.", *kept.values()]
    print(json.dumps({"purged": chosen, "kept": kept, "dry_run": dry_run}) if as_json else "\n".join(lines))
