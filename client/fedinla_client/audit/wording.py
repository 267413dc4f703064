"""Small helpers for what a steward reads."""

from collections.abc import Sequence

_MOST_LISTED = 12


def printable(text: str) -> str:
    """Spells out control characters, with which another organisation's text could fake or hide a line."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")
