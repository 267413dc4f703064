"""`fedinla join` and `fedinla renew`, and the home that every member's command works in."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedinla.consortium.home import DEFAULT_HOME as DEFAULT_HOME
from fedinla.consortium.home import HOME_VARIABLE
from fedinla.errors import InputError
from fedinla_client.cli.console import JsonFlag

if TYPE_CHECKING:
    from fedinla.consortium.member import Member

HomeOption = Annotated[
    Path, typer.Option("--home", envvar=HOME_VARIABLE, metavar="DIR", help="Holds this member's key and records.")
]


def register(app: typer.Typer) -> None:
    app.command(epilog="Example: fedinla join invitation.txt")(join)
    app.command(epilog="Example: fedinla renew --new-key")(renew)


def load_member(home: Path) -> "Member":
    from fedinla.consortium.member import Member

    return Member.load(home.expanduser())


def join(
    invitation: Annotated[str, typer.Argument(help="The operator's invitation, or a file that holds it.")],
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonFlag = False,
) -> None:
    """Become a member of a consortium. The key is made here and never leaves."""
    from fedinla.consortium.member import Member
    from fedinla.wire.certificates import key_fingerprint
    from fedinla.wire.invitation import Invitation

    member = Member.join(Invitation.decode(_text_of(invitation)), home.expanduser())
    facts = {
        "name": member.identity.name,
        "role": member.identity.role,
        "coordinator": str(member.address),
        "fingerprint": member.identity.fingerprint,
        "authority": key_fingerprint(member.authority.public_key()),
    }
    text = (
        "Joined {coordinator} as {role} '{name}'.\nYour fingerprint:      {fingerprint}\n"
        "Authority fingerprint: {authority}"
    )
    if facts["role"] == "site":
        text += "\nNext, describe your data and your policy: fedinla site setup"
    print(json.dumps(facts) if as_json else text.format(**facts))


def renew(
    new_key: Annotated[bool, typer.Option("--new-key", help="Also replace this member's key.")] = False,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonFlag = False,
) -> None:
    """Renew this member's certificate now, and fetch the authority's newest. A running daemon takes them up."""
    from fedinla.wire.certificates import Role

    member = load_member(home).renewed()
    if new_key:
        member = member.with_new_key()
    who = member.identity
    facts = {
        "name": who.name,
        "fingerprint": who.fingerprint,
        "expires": member.certificate.not_valid_after_utc.isoformat(),
        "authority_expires": member.authority.not_valid_after_utc.isoformat(),
    }
    text = (
        "The certificate of '{name}' expires on {expires:.10}, and the authority on {authority_expires:.10}.\n"
        "Your fingerprint: {fingerprint}"
    )
    if new_key and who.role == Role.SITE:
        text += (
            "\nSites that pinned the old key now refuse studies with you. Give their stewards this fingerprint "
            "directly. Each replaces it under [peers] in the policy, or with `fedinla site peers --forget` and `--pin`."
        )
    print(json.dumps(facts) if as_json else text.format(**facts))


def _text_of(argument: str) -> str:
    try:
        return Path(argument).read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        if argument.lstrip().startswith("fedinla") and "/" in argument:
            return argument
        raise InputError(f"That is neither an invitation nor a file that holds one ({error.strerror}).") from None
