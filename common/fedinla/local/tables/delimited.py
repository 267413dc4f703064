"""CSV and TSV. NumPy's reader takes regular files, and the csv module the rest; both round floats correctly."""

import re
from collections.abc import Callable, Collection
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedinla.arrays import Ints
from fedinla.errors import InputError
from fedinla.local.tables.dialect import SEPARATORS, Dialect, decode_table, detect_dialect, records
from fedinla.local.tables.header import check_last_row, fold
from fedinla.local.tables.numerals import PLAIN, proven_marks
from fedinla.local.tables.settings import Settings
from fedinla.local.tables.source import RawColumn, Source

_Body = tuple[Callable[[int], RawColumn], Ints]


def read_delimited(content: bytes, sought: Collection[str], settings: Settings) -> Source:
    text, encoding, assumed = decode_table(content, sought, settings)
    lines = text.split("\n")[: settings.last_line or None]
    dialect = detect_dialect(lines, sought, settings)
    separator, start = dialect.separator, dialect.header_lines[-1]
    mark = _file_mark(dialect)

    try:
        column, numbers = _read_regular(text, lines, dialect, sought, (settings.decimal_mark or mark) == ".")
    except ValueError:
        column, numbers = _read_irregular(lines, dialect, settings)
    for span, row in records(lines, separator, int(numbers[-1]) - 1) if len(numbers) else ():
        check_last_row(row, dialect.sample[: len(numbers) - 1], span.start, settings)

    notes = [
        f"The file is not Unicode, and is assumed to be Western European ({encoding})."
        if assumed
        else f"The encoding is {encoding}.",
        f"Cells are separated by {SEPARATORS.get(separator, repr(separator))}.",
    ]
    if (settings.decimal_mark or mark) == ",":
        notes.append("Numbers have a decimal comma.")
    if dialect.has_title:
        notes.append(f"The header is on line {start}; what stands above it is skipped.")
    return Source(dialect.header, column, numbers, "line", notes, mark, assumed)


def _file_mark(dialect: Dialect) -> str:
    proven = proven_marks(chain.from_iterable(dialect.sample))
    if dialect.separator == ",":
        # A quoted "1,2" may be a list of answers, so here each column has to prove its own decimal commas.
        return "" if proven == {","} else "."
    return proven.pop() if len(proven) == 1 else ""


def _read_regular(text: str, lines: list[str], dialect: Dialect, sought: Collection[str], points: bool) -> _Body:
    """One record to a line, all as wide as the header. Raises ValueError for any other file."""
    separator, start, width = dialect.separator, dialect.header_lines[-1], len(dialect.header)
    if not dialect.sample or separator == " " or any(len(row) != width for row in dialect.sample):
        raise ValueError("irregular rows")
    if '"' in text and f"{separator} " in text and re.search(f'{re.escape(separator)} +"', text):
        raise ValueError("NumPy does not see a quote after a space")
    body, numbers = _filled_lines(text, lines, start, separator)
    if body[-1].count('"') % 2 or ('"' in text and re.search('\n +"', text)):
        raise ValueError("an open quote, or an indented one")

    def load(dtype: Any, **options: Any) -> NDArray[Any]:
        table = np.loadtxt(body, dtype, comments=None, delimiter=separator, quotechar='"', ndmin=1, **options)
        if len(table) != len(body):
            raise ValueError("a record spans lines")
        return table

    names = {fold(name) for name in sought}
    as_text = ["O" if not names or fold(name) in names else "U1" for name in dialect.header]
    as_sampled = [
        "f8" if kind == "O" and points and all(PLAIN.fullmatch(cell.strip()) for cell in cells) else kind
        for kind, cells in zip(as_text, zip(*dialect.sample, strict=True), strict=True)
    ]
    try:
        fields = load([("", kind) for kind in as_sampled])
    except ValueError:  # the first missing value may lie beyond the sample
        fields = load([("", kind) for kind in as_text])

    def column(position: int) -> RawColumn:
        values = fields[f"f{position}"]
        if values.dtype == object:
            return RawColumn(values.tolist)
        # Labels need the text again, since 007 and long ids do not survive as floats.
        return RawColumn(lambda: load(object, usecols=position).tolist(), values if values.dtype == float else None)

    return column, numbers


def _filled_lines(text: str, lines: list[str], start: int, separator: str) -> tuple[list[str], Ints]:
    blank = rf'(?:[{re.escape(separator)}\s]|"")*'
    stop = len(lines)
    while stop > start and re.fullmatch(blank, lines[stop - 1]):
        stop -= 1
    offset = sum(map(len, lines[:start])) + start - 1
    if not re.compile(rf"\n{blank}?\n").search(text, offset):
        return lines[start:stop], np.arange(start, stop) + 1
    is_blank = re.compile(blank).fullmatch
    kept = [i for i in range(start, stop) if not is_blank(lines[i])]
    return [lines[i] for i in kept], np.array(kept, dtype=np.int64) + 1


def _read_irregular(lines: list[str], dialect: Dialect, settings: Settings) -> _Body:
    separator, start = dialect.separator, dialect.header_lines[-1]
    rows, numbers, spans_lines = [], [], False
    # The extra line gives a quote that is left open on the last line something to swallow.
    for span, row in records([*lines, ""], separator, start):
        rows.append(tuple(row))
        numbers.append(span.start)
        spans_lines = spans_lines or len(span) > 1
    if spans_lines:  # a note with line breaks, or a stray quote that has swallowed rows
        for _ in records(lines, separator, start, strict=True):
            pass
    _check_widths(rows, numbers, dialect, settings)
    return (lambda position: RawColumn(lambda: [row[position] for row in rows])), np.array(numbers, dtype=np.int64)


def _check_widths(rows: list[tuple[str, ...]], numbers: list[int], dialect: Dialect, settings: Settings) -> None:
    """A cell too many or too few shifts the rest into other columns. Separators that end every row are harmless."""
    width = len(dialect.header)
    named = max(i for i, name in enumerate(dialect.header) if name.strip()) + 1
    widths = set(map(len, rows))
    if widths <= {width}:
        return
    for number, row in zip(numbers, rows, strict=True):
        harmless = len(widths) == 1 and len(row) >= named and not "".join(row[named:]).strip()
        if len(row) != width and not harmless:
            raise InputError(
                "a row has more or fewer cells than the header. Put quotes around cells that hold the separator, and "
                "keep a separator for each empty cell. For a title, a footnote or another separator, "
                f"{settings.advise('set header_line, last_line or separator')}.",
                f"Line {number} has {len(row)} cells, and the header on line {dialect.header_lines[0]} has {width}.",
            )
