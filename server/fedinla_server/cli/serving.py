"""Making a coordinator, and running it."""

import json
import logging
from contextlib import ExitStack
from functools import partial
from typing import Annotated

import typer

from fedinla.wire.addresses import Address
from fedinla_server.capacity import FEWEST_CALLS
from fedinla_server.cli.options import DEFAULT_HOME, HomeOption, JsonOption, dialled, open_home
from fedinla_server.settings import Settings, parse_duration


def register(app: typer.Typer) -> None:
    app.command(epilog="Example: fedinla-coordinator init --advertise hub.example.org:7443 --host 192.0.2.10")(init)
    app.command(epilog="Example: fedinla-coordinator serve --bind 0.0.0.0:7443 --metrics 127.0.0.1:9464")(serve)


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

    address = dialled(Address.parse(advertise))
    made = Home.create(home.expanduser(), address, host or ())
    facts = {"home": str(made.folder), "advertise": str(address), "fingerprint": made.authority.fingerprint}
    text = "Made a coordinator for {advertise} in {home}.\nAuthority fingerprint: {fingerprint}".format(**facts)
    print(json.dumps(facts) if as_json else text)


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
        opened = open_home(home)
        everywhere = opened.advertise if opened.advertise.is_loopback else Address("0.0.0.0", opened.advertise.port)
        stack.callback(opened.database.close)
        listening = Address.parse(bind) if bind else everywhere
        coordinator = stack.enter_context(serving(opened, listening, settings, partial(fit, scheduler=scheduler)))
        if metrics:
            from fedinla_server.metrics import exporting

            stack.enter_context(exporting(coordinator.scheduler, Address.parse(metrics)))
        stop.wait()
