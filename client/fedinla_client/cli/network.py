"""The commands that use the network."""

import typer

from fedinla_client.cli import analysis, membership, rehearse, site


def register(app: typer.Typer) -> None:
    for module in (rehearse, membership, site, analysis):
        module.register(app)
