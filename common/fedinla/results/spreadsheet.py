"""Results as CSV files, in which a label stays text when a spreadsheet opens them."""

import csv
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from fedinla.arrays import Floats
from fedinla.results.result import Estimates
from fedinla.results.table import COLUMNS, Table

_PLAIN_NUMBERS = re.compile(r"-[0-9.]+(e[+-]?[0-9]+)?(:-?[0-9.]+)*")
_UNSAFE_IN_FILE_NAME = r'^[. ]|[. ]$|[\x00-\x1f/\\%*?"<>|]'
# A colon, and the first letter of a device's name. Elsewhere they stay, since programs find these files by name.
_UNSAFE_ON_WINDOWS = r"|:|^(?=(?i:con|conin\$|conout\$|prn|aux|nul|com[0-9¹²³]|lpt[0-9¹²³]) *(\.|$))."
_LONGEST_FILE_NAME = 200


def write_estimates(estimates: Estimates, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("name", *COLUMNS))
        writer.writerows(
            (as_text(name), *row) for name, row in zip(estimates.names, estimates.values.tolist(), strict=True)
        )


def write_table(table: Table, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(
            [as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in (table.columns, *table.rows)
        )


def write_rows(columns: Mapping[str, Floats], path: Path) -> None:
    """A site's values for each row, to seven digits. There may be millions, so one format call writes them all."""
    whole = [name in ("line", "interval") for name in columns]
    line = ",".join("%d" if is_whole else "%.7g" for is_whole in whole) + "\n"
    table = np.column_stack(list(columns.values()))
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(columns) + "\n")
        for block in np.array_split(table, 1 + len(table) // 50_000):
            file.write(line * len(block) % tuple(block.ravel().tolist()))


def write_numbers(
    keys: Mapping[str, Sequence[float | str]], columns: Sequence[str], values: Floats, file: TextIO
) -> None:
    """A row of `values` for each entry of `keys`, such as a line of another file. NaN is an empty cell."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow((*keys, *columns))
    for *key, row in zip(*keys.values(), values.tolist(), strict=True):
        cells = (as_text(each) if isinstance(each, str) else each for each in key)
        writer.writerow((*cells, *(value if value == value else "" for value in row)))


def file_name(name: str, windows: bool = os.name == "nt") -> str:
    """One path component that stands for a user's name, with anything unsafe in it percent-encoded."""
    unsafe = _UNSAFE_IN_FILE_NAME + (_UNSAFE_ON_WINDOWS if windows else "")
    encoded = re.sub(unsafe, lambda match: f"%{ord(match[0]):02X}", name)
    if len(encoded.encode()) <= _LONGEST_FILE_NAME:
        return encoded
    from hashlib import sha256

    return f"{encoded[: _LONGEST_FILE_NAME // 5]}%{sha256(name.encode()).hexdigest()[:16]}"


def as_text(label: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a label as a formula."""
    risky = label.lstrip()[:1] in tuple("=+-@'") and not _PLAIN_NUMBERS.fullmatch(label)
    return f"'{label}" if risky else label
