"""The `fedinla-coordinator` command. Each subcommand imports what it needs, so that --help is quick."""

import sys

import typer

from fedinla.errors import FedinlaError
from fedinla_server.cli import maintenance, members, serving, studies

app = typer.Typer(
    help="Run a fedinla consortium: enrol its members and conduct their studies. The coordinator never sees a row.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for module in (serving, members, studies, maintenance):
    module.register(app)


def main() -> None:
    try:
        app()
    except FedinlaError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    except OSError as error:
        sys.exit(f"error: {error}")
