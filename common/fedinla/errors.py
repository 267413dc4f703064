"""The errors that users see. Anything else that escapes is a bug."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Self


class FedinlaError(Exception):
    """A failure with a cause and a remedy in plain words.

    `message` holds no row value and may leave a site. `detail` may quote rows, so it is shown only where they are;
    `str(error)` gives both.
    """

    exit_code = 1

    def __init__(self, message: str, detail: str = "") -> None:
        super().__init__(message, detail)
        self.message = message
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.message} {self.detail}".strip()

    def at_site(self, site: str) -> Self:
        """The same error, naming the site unless it names one already."""
        return self if self.message.startswith("Site '") else type(self)(f"Site '{site}': {self.message}", self.detail)


class InputError(FedinlaError):
    """A study, file or argument that cannot be used as it is."""

    exit_code = 2


class RefusalError(InputError):
    """A site or the coordinator declines: a policy, a role or a limit."""


class FitError(FedinlaError):
    """The input is well formed, but no posterior could be computed."""


def suggest(word: str, known: Iterable[str]) -> str:
    """' Did you mean ...?' for the nearest known word, or nothing."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1)
    return f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""
