"""Inviting, listing and revoking members."""

import json
from enum import StrEnum
from typing import Annotated

import typer

from fedinla.wire.limits import check_name
from fedinla_server.cli.options import DEFAULT_HOME, HomeOption, JsonOption, iso_time, open_home
from fedinla_server.settings import parse_duration


class InvitedRole(StrEnum):
    SITE = "site"
    ANALYST = "analyst"


def register(app: typer.Typer) -> None:
    app.command(epilog='Example: fedinla-coordinator invite "St Mary" --role site --expires 3d')(invite)
    app.command(epilog="Example: fedinla-coordinator members --json")(members)
    app.command(epilog='Example: fedinla-coordinator revoke "St Mary"')(revoke)


def invite(
    name: Annotated[str, typer.Argument(help="The new member's name. A site's appears in results.")],
    role: Annotated[InvitedRole, typer.Option(help="A site holds rows. An analyst submits studies.")],
    expires: Annotated[str, typer.Option(metavar="TIME", help="How long the invitation can be used.")] = "7d",
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Print a single-use invitation. It is a secret: whoever holds it can join under that name."""
    from fedinla.wire.certificates import Role

    invitation = open_home(home).invite(name, Role(role), parse_duration(expires))
    text, until = invitation.encode(), invitation.expires.isoformat(timespec="seconds")
    print(json.dumps({"name": name, "role": role, "expires": until, "invitation": text}) if as_json else text)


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
            "expires": iso_time(member.expires),
            "seen": iso_time(member.seen),
            "data": member.data,
            "release": "" if member.release is None else printable(member.release.version[:40]) or "first",
            "up_to_date": None if member.release is None else own_features() <= set(member.release.features),
            "fingerprint": member.fingerprint,
            "old_authority": iso_time(member.old_authority),
        }
        for member in open_home(home).members.all().values()
    ]
    if not as_json and not any(row["old_authority"] for row in rows):
        for row in rows:
            del row["old_authority"]
    print(json.dumps(rows) if as_json else aligned(rows) or "No members yet. `fedinla-coordinator invite` adds one.")


def revoke(
    name: Annotated[str, typer.Argument(help="A member or an invitee.")], home: HomeOption = DEFAULT_HOME
) -> None:
    """End a membership or withdraw an invitation. Its open calls are cut and its open studies end."""
    open_home(home).members.revoke(check_name(name, "member"))
    print(f"Revoked '{name}'.")
