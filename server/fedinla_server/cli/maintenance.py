"""The coordinator's names, its authority, backups and health."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from fedinla.wire.addresses import Address
from fedinla_server.cli.options import DEFAULT_HOME, HomeOption, dialled, open_home


def register(app: typer.Typer) -> None:
    app.command(epilog="Example: fedinla-coordinator add-host fedinla.example.org --advertise")(add_host)
    app.command(epilog="Example: fedinla-coordinator renew-authority")(renew_authority)
    app.command(epilog="Example: fedinla-coordinator backup /backups/fedinla-monday")(backup)
    app.command(epilog="Example: fedinla-coordinator health --address localhost:7443")(health)


def add_host(
    host: Annotated[str, typer.Argument(help="A DNS name or an IP address, without a port.")],
    advertise: Annotated[bool, typer.Option("--advertise", help="Also put it into new invitations.")] = False,
    home: HomeOption = DEFAULT_HOME,
) -> None:
    """Certify another name under which members may dial. A serving coordinator takes it up at once."""
    opened = open_home(home)
    dialled(replace(opened.advertise, host=host))
    changed = opened.add_host(host, advertise)
    print(f"Members may dial {', '.join(changed.hosts)}. New invitations lead to {changed.advertise}.")


def renew_authority(home: HomeOption = DEFAULT_HOME) -> None:
    """Extend the authority to 20 years from now. Its key stays, so nobody has to enrol again."""
    from fedinla_server.home import CERTIFICATE

    renewed = open_home(home).renew_authority()
    print(
        f"The authority now expires on {renewed.authority.expires:%Y-%m-%d}, and keeps its fingerprint.\n"
        "Members fetch it when they next renew. Until then, `members` shows when each one's old copy expires.\n"
        f"One with an older release must upgrade before that day, or copy {renewed.folder / CERTIFICATE} into its home."
    )


def backup(folder: Annotated[Path, typer.Argument(help="A new folder.")], home: HomeOption = DEFAULT_HOME) -> None:
    """Copy the home consistently, even while serving, and verify the copy. To restore, serve it with --home."""
    open_home(home, migrate=False).back_up(folder)  # so that an earlier release can still serve the copy
    print(f"Backed up to {folder} and verified. It holds the authority's key, so keep it as safe as the original.")


def health(
    address: Annotated[
        str, typer.Option(metavar="HOST:PORT", show_default=False, help="By default the advertised address.")
    ] = "",
    home: HomeOption = DEFAULT_HOME,
) -> None:
    """Ask the gRPC health service. Exits 0 if the coordinator is serving."""
    from fedinla_server.probe import check_health

    opened = open_home(home)
    check_health(opened, Address.parse(address) if address else opened.advertise)
    print("serving")
