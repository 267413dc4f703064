"""pandas data frames, and Parquet files by way of them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd

from fedinla.arrays import Floats
from fedinla.errors import InputError
from fedinla.tables.source import Cell, RawColumn, Source, to_cell


def missing_extra(format_name: str) -> InputError:
    return InputError(f"reading {format_name} files needs an extra. Run: pip install 'fedinla[formats]'")


def read_frame(frame: pd.DataFrame) -> Source:
    """Rows count from 1 by position. Named index levels are columns too."""
    if frame.columns.nlevels > 1:
        raise InputError("the columns have several levels of names. Flatten them to one.")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    # Either way a copy, so that later changes to the caller's frame cannot reach a running fit.
    frame = frame.reset_index(level=levels) if levels else frame.copy()
    return Source(
        header=[str(name) for name in frame.columns],
        column=lambda position: series_column(frame.iloc[:, position]),
        lines=np.arange(len(frame)) + 1,
    )


def series_column(series: "pd.Series[Any]") -> RawColumn:
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = [*series_column(series.cat.categories.to_series()).cells(), ""]
        return RawColumn.of(lambda: [levels[code] for code in series.cat.codes.tolist()])
    if series.dtype.kind not in "iuf":
        missing = series.isna().to_numpy()
        return RawColumn.of(
            lambda: ["" if gone else to_cell(value) for value, gone in zip(series.tolist(), missing, strict=True)]
        )
    numbers = series.to_numpy(dtype=np.float64, na_value=np.nan)
    if series.dtype.kind != "f":
        return _of_numbers(
            lambda rows: [each if isinstance(each, int) else "" for each in series.iloc[rows].tolist()], numbers
        )
    if getattr(series.dtype, "itemsize", 8) == 4:
        # The shortest decimal that the single stands for: 0.1 as in a CSV export, not 0.10000000149.
        numbers = numbers.astype(np.float32).astype(str).astype(np.float64)
    return _of_numbers(lambda rows: [each if each == each else "" for each in numbers[rows].tolist()], numbers)


def _of_numbers(cells: Callable[[slice], list[Cell]], numbers: Floats) -> RawColumn:
    """One cell can be had without turning all of them into Python objects."""
    whole = RawColumn.of(lambda: cells(slice(None)), numbers)
    return replace(whole, cell_at=lambda row: cells(slice(row, row + 1))[0])


@contextmanager
def opened_parquet(content: bytes) -> Iterator[Any]:
    """The file's Arrow table. What Arrow raises within the block is reported as damage to the file."""
    try:
        from pyarrow import ArrowException, parquet
    except ImportError as error:
        raise missing_extra("Parquet") from error
    try:
        yield parquet.ParquetFile(BytesIO(content)).read()
    except (ArrowException, OSError, ValueError) as error:
        raise InputError("the Parquet file is damaged or cut short. Export it again.", f"({error})") from error


def read_parquet(content: bytes) -> Source:
    with opened_parquet(content) as table:
        from pyarrow import types

        for position, field in enumerate(table.schema):
            if types.is_date(field.type):  # as text, so that one out of range troubles only its own column
                table = table.set_column(position, field.name, table.column(position).cast("string"))
        # Integers with gaps would otherwise become floats, which round long ids.
        frame = table.to_pandas(integer_object_nulls=True)
    return read_frame(frame)
