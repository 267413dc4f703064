"""What the analyst is told when sites stop a study."""

from collections.abc import Mapping

from fedinla.errors import FedinlaError

_CAUSES_TOLD = 8


def joint_failure(failures: Mapping[str, FedinlaError]) -> FedinlaError:
    """Of the first site's class, with a line for each distinct cause.

    Each line starts with the name in a certificate, so no site can put the blame on another.
    """
    sites_by_cause: dict[str, list[str]] = {}
    for site, error in sorted(failures.items()):
        message, opening = error.message.replace("\n", " "), f"Site '{site}'"
        cause = message.removeprefix(opening) if message.startswith(opening) else f": {message}"
        sites_by_cause.setdefault(cause, []).append(site)
    causes, lines = list(sites_by_cause.items()), []
    for cause, (first, *alike) in causes[:_CAUSES_TOLD]:
        lines.append(f"Site '{first}'{cause}" + (f" The same goes for {_quoted(alike)}." if alike else ""))
    if others := [site for _, sites in causes[_CAUSES_TOLD:] for site in sites]:
        lines.append(f"These sites stopped the study too: {_quoted(others)}.")
    return type(failures[min(failures)])("\n".join(lines))


def _quoted(sites: list[str]) -> str:
    return ", ".join(f"'{site}'" for site in sites)
