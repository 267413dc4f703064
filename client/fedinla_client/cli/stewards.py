"""`fedinla site stewards` and `fedinla site notify`: who may use the console, and how they hear of a study."""

import json
import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedinla.errors import FedinlaError, InputError
from fedinla_client.cli.console import JsonFlag
from fedinla_client.cli.membership import DEFAULT_HOME, HomeOption, load_member
from fedinla_client.cli.site_setup import ConfigOption

if TYPE_CHECKING:
    from fedinla.consortium.member import Member
    from fedinla_client.site.config import SiteConfig
    from fedinla_client.site.site_file import SiteFile


def stewards(
    add: Annotated[str, typer.Option(metavar="NAME", show_default=False, help="As the audit log will give it.")] = "",
    reset: Annotated[str, typer.Option(metavar="NAME", show_default=False, help="Give a new password.")] = "",
    remove: Annotated[str, typer.Option(metavar="NAME", show_default=False, help="It ends their sessions.")] = "",
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonFlag = False,
) -> None:
    """Show or change who may log in to the console. A password is asked for, or read from stdin."""
    from fedinla.wire.certificates import Role
    from fedinla_client.console.stewards import Stewards

    known = Stewards(load_member(home).acting_as(Role.SITE).home)
    if sum(map(bool, (add, reset, remove))) > 1:
        raise InputError("Give one of --add, --reset and --remove at a time.")
    if add and known.find(add):
        raise InputError(f"{add!r} is a steward already. To give a new password, use --reset.")
    if add or reset:
        name = add or known.existing(reset).name
        known.set_password(name, _password())
    if remove:
        known.remove(remove)
    names = known.names()
    told = f"These may log in to the console: {', '.join(names)}." if names else _how_to_get_in(known.home)
    print(json.dumps({"stewards": names}) if as_json else told)


def notify(config: ConfigOption = None, home: HomeOption = DEFAULT_HOME, as_json: JsonFlag = False) -> None:
    """Send a trial notice by the mail and the webhook of site.toml."""
    from fedinla.wire.certificates import Role
    from fedinla_client.notices.notice import Notice
    from fedinla_client.site.site_file import NAME, SiteFile

    member = load_member(home).acting_as(Role.SITE)
    settings, sent, problems = SiteFile.find(member.home, config), [], []
    if not settings.channels:
        raise InputError(f"{NAME} has neither [mail] nor [webhook]. Add one; docs/console.md gives their keys.")
    for channel in settings.channels:
        try:
            channel.send(Notice(member.identity.name, console=settings.console.link() if settings.console else ""))
            sent.append(channel.name)
        except FedinlaError as error:
            problems.append(str(error))
    if sent:
        print(json.dumps({"sent": sent}) if as_json else f"Sent a trial notice by {' and '.join(sent)}.")
    if problems:
        raise FedinlaError("\nerror: ".join(problems))


@contextmanager
def serving_stewards(
    member: "Member", settings: "SiteFile", offer: "SiteConfig", console: bool, stop: threading.Event
) -> Iterator[None]:
    """The console and the notices, beside a site's daemon. A [console] table counts as the flag `console`."""
    from fedinla.wire.certificates import Role
    from fedinla.wire.daemons import log
    from fedinla_client.console.settings import ConsoleSettings
    from fedinla_client.console.stewards import Stewards
    from fedinla_client.notices.notice import Notice
    from fedinla_client.notices.watch import watch
    from fedinla_client.site.budgets import Budgets

    home, site, link = member.acting_as(Role.SITE).home, member.identity.name, ""
    for channel in settings.channels:
        channel.check_usable()
    with ExitStack() as stack:
        if console or settings.console:
            from fedinla_client.console.server import serving

            chosen, budgets = settings.console or ConsoleSettings(), Budgets(home, site, offer)
            link = stack.enter_context(serving(home, site, offer.results, chosen, budgets))
            log("console serving", address=link)
            print(f"The steward's console is at {link}", flush=True)
            if not Stewards(home).records():
                log("console has no steward", logging.WARNING, remedy=_how_to_get_in(home))
                print(_how_to_get_in(home), flush=True)
        watch(home, settings.channels, Notice(site, console=link), offer.policy.approval == "manual", stop)
        yield


def _how_to_get_in(home: Path) -> str:
    option = "" if home == DEFAULT_HOME.expanduser() else f' --home "{home}"'
    return f'Nobody can log in to the console yet. Run: fedinla site stewards --add "Your Name"{option}'


def _password() -> str:
    if sys.stdin.isatty():
        return typer.prompt("Password (12 characters or more)", hide_input=True, confirmation_prompt=True, err=True)
    return sys.stdin.readline().rstrip("\r\n")
