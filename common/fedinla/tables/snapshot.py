"""A query's rows as bytes that do not depend on the order in which they came. This is a stored format.

The first line is JSON with the format, the header and the number of rows. Each further line is a column: its distinct
cells in order, and each row's place among them as little-endian 32-bit integers in base 64. The rows are sorted by the
first column, then by the second, and so on.
"""

import base64
import json
import math
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, time, timedelta

import numpy as np

from fedinla.arrays import Ints
from fedinla.errors import InputError
from fedinla.tables.source import Cell, Factorised, Factoriser, RawColumn, Source, to_cell

FORMAT = 1
_DAMAGED = "the snapshot of its rows is damaged. Submit the study again."


def take_snapshot(header: Sequence[str], batches: Iterable[Sequence[Sequence[object]]]) -> bytes:
    factorisers = [Factoriser() for _ in header]
    for rows in batches:
        for factoriser, values in zip(factorisers, zip(*rows, strict=True), strict=True):
            factoriser.extend(map(_cell, values))
    columns = [_ranked(*each.result()) for each in factorisers]
    order = np.lexsort([codes for codes, _ in reversed(columns)])
    lines = [json.dumps({"format": FORMAT, "header": list(header), "rows": len(order)}).encode()]
    for codes, cells in columns:
        text = base64.b64encode(codes[order].astype("<i4").tobytes()).decode()
        lines.append(json.dumps({"cells": cells, "codes": text}).encode())
    return b"\n".join([*lines, b""])


def read_snapshot(content: bytes) -> Source:
    """A column is decoded only when it is asked for."""
    try:
        first, *lines, end = content.split(b"\n")
        head = json.loads(first)
        if head["format"] > FORMAT:
            raise InputError("the snapshot of its rows was written by a newer fedinla. Upgrade to use it.")
        header, rows = head["header"], head["rows"]
    except (ValueError, KeyError, TypeError):
        raise InputError(_DAMAGED) from None
    if end or len(lines) != len(header):
        raise InputError(_DAMAGED)
    return Source(header, lambda position: _column(lines[position], rows), np.arange(rows) + 1, "sorted row")


def _column(line: bytes, rows: int) -> RawColumn:
    try:
        record = json.loads(line)
        cells, codes = record["cells"], np.frombuffer(base64.b64decode(record["codes"]), "<i4").reshape(rows)
    except (ValueError, KeyError, TypeError):
        raise InputError(_DAMAGED) from None
    numbers = None
    if not any(cell and isinstance(cell, str) for cell in cells):
        numbers = np.array([math.nan if cell == "" else cell for cell in cells], dtype=float)[codes]
    return RawColumn(lambda: (codes.astype(np.int64), cells), numbers)


def _ranked(codes: Ints, cells: list[Cell]) -> Factorised:
    """With the numbers in order, and then the texts."""
    keys = [(isinstance(cell, str), cell) for cell in cells]
    order = sorted(range(len(cells)), key=keys.__getitem__)
    return np.argsort(order)[codes], [cells[position] for position in order]


def _cell(value: object) -> Cell:
    """What a driver returns, as a cell. Values that compare equal, such as 1 and 1.0, must become the same cell."""
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 2**53 else "" if value != value else value
    if type(value) is int or isinstance(value, str):
        return value
    if isinstance(value, datetime) and (offset := value.utcoffset()) is not None:
        # Even a midnight keeps its offset, since other rows may have times. An offset with seconds is not read.
        if not offset % timedelta(minutes=1):
            return value.isoformat()
        return (value.date() if value.time() == time() else value.astimezone(UTC)).isoformat()
    if isinstance(value, timedelta):
        return _cell(value / timedelta(days=1))
    if isinstance(value, bytes | bytearray | memoryview):  # an identifier, which no decoding may merge with another
        return f"\\x{value.hex()}"
    cell = to_cell(value)
    return _cell(cell) if isinstance(cell, float) else cell
