"""The requests that the recursive method adds."""

DESCRIPTIONS: dict[str, str] = {}
