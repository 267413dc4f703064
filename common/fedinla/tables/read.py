"""From a path, a data frame or a snapshot to a Table. A file's first bytes decide its format, since extensions lie."""

import hashlib
import os
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fedinla.errors import InputError
from fedinla.tables.archives import ZIP, unpack
from fedinla.tables.delimited import read_delimited
from fedinla.tables.header import fold
from fedinla.tables.settings import Settings, is_settings_file, read_settings
from fedinla.tables.snapshot import read_snapshot
from fedinla.tables.source import Source
from fedinla.tables.table import Table, naming
from fedinla.textfiles import read_bytes

if TYPE_CHECKING:
    from pandas import DataFrame

QUERY = "its query"  # where an error would name the file
_STATISTICAL = {
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "dta",
    rb"\$FL[23]": "sav",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"(?s:.{0,200})SPSS PORT FILE": "por",
}
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an old (xls) or password-protected workbook",
    rb"PK(?s:.{28})mimetypeapplication/vnd\.oasis": "an OpenDocument file",
    rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "compressed twice, or not by gzip or zip",
    rb"RD[ABX][23]\n|X\n\x00\x00\x00": "one of R's own files",
    rb"(?s:.{257})ustar[\x00 ]": "a tar archive",
    rb"%PDF-": "a PDF",
    rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table))": "a web page or XML",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': "JSON",
}
_NO_BEARING = ("file", "format", "confirmed")  # on what the rows are


def read_table(
    source: "str | Path | DataFrame", name: str, columns: Collection[str] = (), settings: Settings | None = None
) -> Table:
    """Read the rows of site `name`.

    `columns` are the names that the study will ask for. They help to find the header, sheet and encoding. A column's
    problems, its absence included, are raised only when it is asked for. `settings` stand in for a settings file.
    """
    if not isinstance(source, str | os.PathLike):
        origin = "a data frame"
        with naming(name, origin):
            return _read_frame(source, name, origin, columns)
    path = Path(source)
    origin = path.name or str(path)
    with naming(name, origin):
        if path.name.startswith("~$"):
            raise InputError("this is the lock file of an open workbook. Close the workbook, or leave the file out.")
        if is_settings_file(path):
            raise InputError("this is a settings file. Name the data file beside it.")
        try:
            content = read_bytes(path, "the file")
        except InputError as error:
            raise InputError(error.message, f"The path is {path.absolute()}.") from error
        settings = read_settings(path, settings)
        sought = [*columns, *settings.columns] if columns else []
        parsed = _with_rows(_without_skipped(_parse(content, sought, settings), settings))
        return Table(name, origin, parsed, columns, settings, digest_of(content, settings))


def read_query(snapshot: bytes, name: str, columns: Collection[str], settings: Settings) -> Table:
    if not len((source := read_snapshot(snapshot)).lines):
        raise InputError("the query returns no rows. Correct it, or leave this site out.")
    return Table(name, QUERY, source, columns, settings, digest_of(snapshot, settings))


def digest_of(content: bytes, settings: Settings) -> str:
    """Settings change what the same bytes mean."""
    digest = hashlib.sha256(content)
    if chosen := {key: value for key, value in vars(settings).items() if value and key not in _NO_BEARING}:
        digest.update(repr(sorted(chosen.items())).encode())
    return digest.hexdigest()


def _parse(content: bytes, sought: Collection[str], settings: Settings) -> Source:
    content, notes = unpack(content)
    if notes and content.startswith(ZIP) and unpack(content)[1]:  # a workbook inside is held to its own bound
        raise InputError("the file is compressed twice. Unpack it.")
    source = _parse_unpacked(content, sought, settings)
    return replace(source, notes=[*notes, *source.notes])


def _parse_unpacked(content: bytes, sought: Collection[str], settings: Settings) -> Source:
    for signature, description in _UNSUPPORTED.items():
        if re.match(signature, content):
            raise InputError(f"the file is {description}. Save the table as CSV or xlsx.")
    if content.startswith(ZIP):
        from fedinla.tables.workbook import read_workbook

        return read_workbook(content, sought, settings)
    if content.startswith(b"PAR1\x15"):
        from fedinla.tables.frames import read_parquet

        return read_parquet(content)
    for signature, form in _STATISTICAL.items():
        if re.match(signature, content):
            from fedinla.tables.statistical import read_statistical

            return read_statistical(content, form, settings)
    return read_delimited(content, sought, settings)


def _without_skipped(source: Source, settings: Settings) -> Source:
    if not settings.skip_lines:
        return source
    if not np.isin(settings.skip_lines, source.lines).all():
        raise InputError(f"skip_lines in {settings.file} names a line that is no row of the table. Correct it.")
    kept = np.flatnonzero(~np.isin(source.lines, settings.skip_lines))
    return replace(source, lines=source.lines[kept], column=lambda position: source.column(position).take(kept))


def _with_rows(source: Source) -> Source:
    if not len(source.lines):
        raise InputError("there is a header but no rows. Export the table again with its rows, or leave this site out.")
    return source


def _read_frame(frame: object, name: str, origin: str, columns: Collection[str]) -> Table:
    from pandas import DataFrame

    from fedinla.tables.frames import read_frame

    if not isinstance(frame, DataFrame):
        raise InputError(f"the data must be a path or a pandas DataFrame, not {type(frame).__name__}.")
    source = _with_rows(read_frame(frame))
    wanted, digest = {fold(column) for column in columns}, hashlib.sha256()
    for position, heading in enumerate(source.header):
        if not wanted or fold(heading) in wanted:
            raw = source.column(position)
            # Doubles hold every integer only below 2^53.
            if raw.numbers is None or (np.abs(raw.numbers) >= 2**53).any():
                content = ascii(raw.cells()).encode()
            else:
                content = np.where(np.isnan(raw.numbers), np.nan, raw.numbers).astype("<f8").tobytes()
            digest.update(ascii((heading, len(content))).encode() + content)
    return Table(name, origin, source, columns, Settings(), digest.hexdigest())
