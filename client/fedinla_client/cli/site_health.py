"""`fedinla site health`, for a monitor or a container."""

import json

from fedinla_client.cli.console import JsonFlag
from fedinla_client.cli.membership import DEFAULT_HOME, HomeOption, load_member


def health(home: HomeOption = DEFAULT_HOME, as_json: JsonFlag = False) -> None:
    """Exits 0 if the daemon is running and connected to the coordinator, and otherwise says why not."""
    from fedinla.wire.certificates import Role
    from fedinla_client.site.folder import StudyFolder
    from fedinla_client.site.health import check_health
    from fedinla_client.site.standing import without_database

    member = load_member(home).acting_as(Role.SITE)
    check_health(member.home)
    waiting = len(StudyFolder.undecided(member.home))
    facts = {"site": member.identity.name, "coordinator": str(member.address), "awaiting_steward": waiting}
    text = f"Connected to {member.address} as '{member.identity.name}'. Awaiting the steward: {waiting}."
    stalled = len(without_database(member.home))
    text += f" Awaiting a database: {stalled}." * bool(stalled)
    print(json.dumps(facts | {"awaiting_database": stalled}) if as_json else text)
