"""A table for a private study, in which no row bears on how another is read, and none can raise an error.

`read_table` weighs whole columns to settle the encoding, the separator, the header, decimal marks and dates. Here only
the file's first bytes, its header and the site's settings do. A line is a row, and each cell is read on its own.
"""

import codecs
import csv
import math
import os
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fedinla.arrays import Bools, Floats
from fedinla.errors import InputError
from fedinla.labels import BOOLEANS, TRUTH_VALUES, canonical_label, loose_label
from fedinla.tables.archives import ZIP, unpack
from fedinla.tables.categories import Labels
from fedinla.tables.cells import Cells, is_gap
from fedinla.tables.dialect import SEPARATORS
from fedinla.tables.header import count_matches
from fedinla.tables.measures import numbers_of
from fedinla.tables.numerals import PLAIN
from fedinla.tables.read import QUERY, digest_of
from fedinla.tables.settings import Settings, read_settings
from fedinla.tables.snapshot import read_snapshot
from fedinla.tables.source import Cell, RawColumn, Source, to_cell
from fedinla.tables.table import Table, naming
from fedinla.textfiles import read_bytes

if TYPE_CHECKING:
    from pandas import DataFrame

_UNREADABLE = "\ufffd"
_MARKS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_ANSWERS = TRUTH_VALUES | {"y": 1, "n": 0}
_FAULTS = (InputError, ValueError, ArithmeticError)


class _Cleaned(Cells):
    @cached_property
    def distinct(self) -> list[Cell]:
        return [_or(_UNREADABLE, self._clean, cell) for cell in self.stored]


class RowTable(Table):
    """Its `read_*` methods each give a column, with gaps where a cell is `unreadable`, and those rows."""

    unreadable: Bools  # the lines that are no row of the table
    continued: Bools  # those over which a quoted cell runs. Each is still read on its own

    def read_numbers(self, column: str) -> tuple[Floats, Bools]:
        cells, raw = self._cleaned(column)
        numbers = None if raw.numbers is None else cells.plain_numbers
        if numbers is None:
            found = [_or(math.inf, lambda cell: self._number(column, cell), each) for each in cells.distinct]
            numbers = np.array(found, dtype=float)[cells.codes]
        return np.where(np.isinf(numbers), np.nan, numbers), np.isinf(numbers)

    def read_labels(self, column: str, levels: Sequence[str]) -> tuple[Labels, Bools]:
        """A level may be spelt in any letter case, and yes as true or 1, where that leaves no doubt."""
        exact, loose = {level: code for code, level in enumerate(levels)}, dict[object, int]()
        for level, code in exact.items():
            loose[_meaning(level)] = -2 if _meaning(level) in loose else code

        def code_of(cell: Cell) -> int:
            label = canonical_label(cell)
            return exact[label] if label in exact else -1 if is_gap(cell) else loose.get(_meaning(label), -2)

        cells, _ = self._cleaned(column)
        codes = np.array([_or(-2, code_of, cell) for cell in cells.distinct], dtype=np.int64)[cells.codes]
        return Labels(np.maximum(codes, -1), tuple(levels)), codes < -1

    def read_identifiers(self, column: str) -> Labels:
        """Spellings that may be one identifier are taken for one, or a person would count several times."""
        return self._read_keys(column, lambda cell: loose_label(canonical_label(cell)))

    def read_spellings(self, column: str) -> Labels:
        """The identifiers as they are written."""
        return self._read_keys(column, canonical_label)

    def _read_keys(self, column: str, key_of: Callable[[Cell], str]) -> Labels:
        cells, _ = self._cleaned(column)
        keys = [_or("", lambda cell: "" if is_gap(cell) else key_of(cell), each) for each in cells.distinct]
        code_of = {key: code for code, key in enumerate(dict.fromkeys(filter(None, keys)))}
        return Labels(np.array([code_of.get(key, -1) for key in keys], dtype=np.int64)[cells.codes], tuple(code_of))

    def _cleaned(self, column: str) -> tuple[Cells, RawColumn]:
        with naming(self.name, self.origin):
            position = self._header.position(column)
        raw = self._source.column(position)
        return _Cleaned(self._header.spellings(position), raw, self._source, self._settings), raw

    def _number(self, column: str, cell: Cell) -> float:
        if not isinstance(cell, str) or (self._settings.decimal_mark != "," and PLAIN.fullmatch(cell)):
            return float(cell)
        if is_gap(cell) or cell.casefold() in BOOLEANS:
            return BOOLEANS.get(cell.casefold(), math.nan)
        raw = RawColumn.of(lambda: [cell])
        alone = replace(self._source, column=lambda _: raw, lines=np.ones(1, dtype=int))
        return float(numbers_of(Cells((column, column), raw, alone, replace(self._settings, missing=[], labels={})))[0])


def read_by_row(
    source: "str | Path | DataFrame", name: str, columns: Collection[str], settings: Settings | None = None
) -> RowTable:
    """From a text file, a Parquet file or a data frame. A file's `digest` depends on its rows, so it stays here."""
    if not isinstance(source, str | os.PathLike):
        with naming(name, origin := "a data frame"):
            return row_table(name, origin, _frame(source), columns, Settings(), "")
    path = Path(source)
    with naming(name, origin := path.name):
        content, settings = read_bytes(path, "the file"), read_settings(path, settings)
        if settings.last_line or settings.skip_lines:
            raise InputError(
                f"with last_line or skip_lines in {settings.file}, one more row would change which others are read. "
                "For a private study, delete those lines from the file, and those settings."
            )
        digest = digest_of(content, settings)
        content, _ = unpack(content)
        if content.startswith(b"PAR1\x15"):
            return row_table(name, origin, _parquet(content), columns, settings, digest)
        text, unreadable, continued = _delimited(content, [*columns, *settings.columns], settings)
        return row_table(name, origin, text, columns, settings, digest, unreadable, continued)


def read_query_by_row(snapshot: bytes, name: str, columns: Collection[str], settings: Settings) -> RowTable:
    return row_table(name, QUERY, read_snapshot(snapshot), columns, settings, digest_of(snapshot, settings))


def row_table(
    name: str,
    origin: str,
    source: Source,
    columns: Collection[str],
    settings: Settings,
    digest: str,
    unreadable: Bools | None = None,
    continued: Bools | None = None,
) -> RowTable:
    """From cells that were read without a look at other rows, such as a query's."""
    table = RowTable(name, origin, source, columns, settings, digest)
    table.unreadable = np.zeros(len(table), dtype=bool) if unreadable is None else unreadable
    table.continued = np.zeros(len(table), dtype=bool) if continued is None else continued
    return table


def _delimited(content: bytes, sought: Collection[str], settings: Settings) -> tuple[Source, Bools, Bools]:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), settings.encoding or "utf-8")
    if "\n".encode(encoding) == b"\n":  # line by line, since some encodings carry a state
        lines = [line.decode(encoding, "replace") for line in content.splitlines()]
    else:
        lines = re.split(r"\r\n|\r|\n", content.decode(encoding, "replace"))
    numbered = [(number, line) for number, line in enumerate(lines, 1) if number >= settings.header_line and line]
    (_, first), *body = numbered or [(0, "")]
    csv.field_size_limit(2**31 - 1)
    separator = max(settings.separator or SEPARATORS, key=lambda each: count_matches(_split(first, each), sought))
    header = _split(first, separator)
    if not numbered:  # Some programs write no header where there is no row.
        renamed = set(settings.columns.values()) - settings.columns.keys()
        header = [name for name in dict.fromkeys(sought) if name not in renamed]
    if content.startswith(ZIP) or (sought and not count_matches(header, sought)):
        raise InputError(
            "a private study reads text files whose first line names the columns, and Parquet files. Save the table as "
            f"CSV UTF-8, or {settings.advise('set header_line, separator or encoding')}."
        )
    rows = [_split(line, separator) for _, line in body]
    unreadable = np.array([len(row) != len(header) for row in rows], dtype=bool)

    def column(position: int) -> RawColumn:
        return RawColumn.of(lambda: (row[position] if len(row) == len(header) else "" for row in rows))

    notes = [f"The encoding is {encoding}.", f"Cells are separated by {SEPARATORS.get(separator, repr(separator))}."]
    numbers = np.array([number for number, _ in body], dtype=np.int64)
    source = Source(header, column, numbers, "line", notes, "." if separator == "," else ",")
    return source, unreadable, _continued([line for _, line in body], separator, len(header))


def _continued(lines: Sequence[str], separator: str, width: int) -> Bools:
    """From a line that leaves a quote open to the one that closes it, if together they are one row."""
    continued = np.zeros(len(lines), dtype=bool)
    for first, last in pairwise(at for at, line in enumerate(lines) if line.count('"') % 2):
        if not _split(lines[first], separator) and len(_split("\n".join(lines[first : last + 1]), separator)) == width:
            continued[first : last + 1] = True
    return continued


def _split(line: str, separator: str) -> list[str]:
    """No cells if a quote is left open."""
    with suppress(csv.Error):
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True, strict=True), [])
    return []


def _frame(frame: object) -> Source:
    from pandas import DataFrame

    from fedinla.tables.frames import read_frame

    if not isinstance(frame, DataFrame):
        raise InputError(f"the data must be a path or a pandas DataFrame, not {type(frame).__name__}.")
    return read_frame(frame)


def _parquet(content: bytes) -> Source:
    from fedinla.tables.frames import opened_parquet

    with opened_parquet(content) as table:
        from pyarrow import types

    def column(position: int) -> RawColumn:
        own = table.column(position)
        is_numeric = types.is_integer(own.type) or types.is_floating(own.type)
        numbers = own.to_numpy().astype(float) if is_numeric else None
        return RawColumn.of(lambda: (_or(_UNREADABLE, lambda cell: to_cell(cell.as_py()), c) for c in own), numbers)

    return Source(table.column_names, column, np.arange(len(table)) + 1)


def _meaning(label: str) -> object:
    loose = loose_label(label)
    return _ANSWERS.get(loose, loose)


def _or(otherwise: Any, read: Callable[[Any], Any], cell: Any) -> Any:
    try:
        return read(cell)
    except _FAULTS:
        return otherwise
