"""What a steward has put on offer, and on what terms."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from fedinla_client.policy import Policy
from fedinla_client.site.datasets import DataSet


@dataclass(frozen=True)
class SiteConfig:
    """Each finished study gets a folder in `results`, with its report if `report`.

    `names_files` lets errors leave with a file's name, for a rehearsal in which one person holds them all.
    """

    data: Mapping[str, DataSet | Path]
    policy: Policy
    results: Path
    report: bool = False
    names_files: bool = False

    def data_set(self, name: str) -> DataSet:
        given = self.data[name]
        return given if isinstance(given, DataSet) else DataSet(file=given)
