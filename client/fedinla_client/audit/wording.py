"""Small helpers for what a steward reads."""

from collections.abc import Sequence

_MOST_LISTED = 12


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")
