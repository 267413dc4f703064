"""Puts the commands together, and turns errors into messages and exit codes."""

import sys

import typer

from fedinla.errors import FedinlaError
from fedinla_client.cli import console, local, network

app = typer.Typer(
    help="The pooled Bayesian posterior (INLA) from sites that share only summaries.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
local.register(app)
network.register(app)


def run() -> None:
    try:
        app(prog_name="fedinla")
    except FedinlaError as error:
        print(f"error: {console.printable(str(error))}", file=sys.stderr)
        sys.exit(error.exit_code)
    except MemoryError:
        sys.exit("error: The machine ran out of memory. Use a coarser model, or a larger machine.")
