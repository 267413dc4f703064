"""What a steward has put on offer, and on what terms."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from fedinla_client.policy import Policy


@dataclass(frozen=True)
class Offering:
    """`data` maps a data set's name to its file. Each finished study gets a folder in `results`."""

    data: Mapping[str, Path]
    policy: Policy
    results: Path
