"""The requests that the consensus method adds."""

DESCRIPTIONS: dict[str, str] = {}
