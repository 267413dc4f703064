"""A site's rows as columns."""

import csv
import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from fedinla.arrays import Floats, Ints
from fedinla.errors import InputError, suggest
from fedinla.labels import canonical_label, sort_labels
from fedinla.textfiles import read_text

if TYPE_CHECKING:
    from pandas import DataFrame

MISSING = {"", "NA", "N/A", "."}
TRUTH = {"0": 0.0, "1": 1.0, "false": 0.0, "true": 1.0, "no": 0.0, "yes": 1.0}


@dataclass(frozen=True)
class Labels:
    codes: Ints
    names: tuple[str, ...]


class Table:
    def __init__(self, name: str, origin: str, text: str) -> None:
        header, *rows = (row for row in csv.reader(text.splitlines()) if row)
        self.name, self.origin, self.columns = name, origin, tuple(header)
        self.lines: Ints = np.arange(len(rows)) + 2
        self.notes: tuple[str, ...] = ()
        self.digest = hashlib.sha256(text.encode()).hexdigest()
        self._rows = rows

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, column: str) -> bool:
        return column in self.columns

    def _error(self, column: str, problem: str) -> InputError:
        return InputError(f"Site '{self.name}' ({self.origin}): column '{column}' {problem}")

    def _cells(self, column: str) -> list[str]:
        if not self.has(column):
            raise self._error(column, "is missing." + suggest(column, self.columns))
        position = self.columns.index(column)
        return [row[position] for row in self._rows]

    def kind(self, column: str) -> Literal["number", "text", "empty"]:
        if set(self._cells(column)) <= MISSING:
            return "empty"
        try:
            self.numbers(column)
        except InputError:
            return "text"
        return "number"

    def numbers(self, column: str) -> Floats:
        try:
            return np.array(
                [
                    np.nan if c in MISSING else float(TRUTH.get(c.lower(), c) if c.lower() in ("true", "false") else c)
                    for c in self._cells(column)
                ]
            )
        except ValueError as error:
            raise self._error(column, "holds text where numbers are needed.") from error

    def labels(self, column: str, declared: Sequence[str] = ()) -> Labels:
        cells = [canonical_label(cell) for cell in self._cells(column)]
        names = tuple(declared) or sort_labels(set(cells) - MISSING)
        if set(cells) - MISSING - set(names):
            raise self._error(column, "has a label that is not declared under [factors].")
        code = {name: i for i, name in enumerate(names)}
        return Labels(np.array([code.get(cell, -1) for cell in cells], dtype=np.int64), names)

    def binary(self, column: str, event_label: str | None = None) -> Floats:
        labels = self.labels(column)
        if event_label is None and any(name.lower() not in TRUTH for name in labels.names):
            raise self._error(column, "is not 0/1, true/false or yes/no. Set event_label in the study.")
        values = [TRUTH[name.lower()] if event_label is None else float(name == event_label) for name in labels.names]
        return np.array([*values, np.nan])[labels.codes]


def read_table(source: "str | Path | DataFrame", name: str, columns: Collection[str] = ()) -> Table:
    if isinstance(source, str | Path):
        return Table(name, Path(source).name, read_text(source))
    return Table(name, "a data frame", source.to_csv(index=False))
