"""The options and values that several subcommands share."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedinla.errors import InputError
from fedinla.wire.addresses import Address

if TYPE_CHECKING:
    from fedinla_server.home import Home

DEFAULT_HOME = Path("~/.fedinla-coordinator")
HomeOption = Annotated[
    Path, typer.Option(envvar="FEDINLA_COORDINATOR_HOME", metavar="DIR", help="Holds the authority and the store.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def open_home(folder: Path, migrate: bool = True) -> "Home":
    from fedinla_server.home import Home

    return Home.open(folder.expanduser(), migrate)


def iso_time(seconds: float | None) -> str:
    return "" if seconds is None else datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")


def dialled(address: Address) -> Address:
    if address.host in ("0.0.0.0", "::") or not address.port:
        raise InputError(f"Members cannot dial {address}. Give this machine's name and port; `serve` takes --bind.")
    return address
