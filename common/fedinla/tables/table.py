"""A site's rows, as columns that are interpreted when they are asked for."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from fedinla.arrays import Floats, Ints
from fedinla.errors import InputError, suggest
from fedinla.findings import Finding
from fedinla.labels import canonical_label
from fedinla.tables.categories import Labels, binary_of, labels_of
from fedinla.tables.cells import Cells, is_gap
from fedinla.tables.dates import holds_dates
from fedinla.tables.header import Header, fold
from fedinla.tables.measures import Kind, kind_of, numbers_of
from fedinla.tables.screening import Uses, screen
from fedinla.tables.settings import Settings
from fedinla.tables.source import Source


@contextmanager
def naming(site: str, origin: str) -> Iterator[None]:
    """Begin the message of any InputError with the site and its file."""
    try:
        yield
    except InputError as error:
        raise error.at_site(site, f" ({origin})") from error


class Table:
    """`lines` (n,) is the line or row of the file that each row came from.

    `columns`, `notes` and the details of errors quote the file, so they are for the site's eyes only.
    """

    def __init__(
        self, name: str, origin: str, source: Source, wanted: Collection[str], settings: Settings, digest: str
    ) -> None:
        self.name = name
        self.origin = origin
        self.lines: Ints = source.lines
        self._source = source
        self._settings = settings
        self._header = Header(source.header, wanted, settings)
        self.digest = digest
        self._read: dict[int, Cells] = {}
        self.columns = self._header.names
        self._check_settings()
        self.notes = (*source.notes, *self._header.notes, *_settings_notes(settings))

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, column: str) -> bool:
        return bool(self._header.positions(column))

    def kind(self, column: str) -> Kind:
        """Number (booleans too), text or empty. A mixture is an error, never text."""
        with naming(self.name, self.origin):
            return kind_of(self._cells(column))

    def numbers(self, column: str) -> Floats:
        """(n,) finite doubles, NaN where missing. A date is its number of days since 1970."""
        with naming(self.name, self.origin):
            return numbers_of(self._cells(column))

    def labels(self, column: str, declared: Sequence[str] = ()) -> Labels:
        """The column's labels: the `declared` ones (canonical), or else those that occur, sorted."""
        with naming(self.name, self.origin):
            return labels_of(self._cells(column), declared)

    def texts(self, column: str) -> Labels:
        """The cells in canonical spelling, without the checks that labels must pass. A name may occur twice."""
        with naming(self.name, self.origin):
            cells = self._cells(column)
            codes = np.where(np.array([*map(is_gap, cells.distinct)])[cells.codes], -1, cells.codes)
            return Labels(codes, tuple(map(canonical_label, cells.distinct)))

    def binary(self, column: str, event_label: str | None = None) -> Floats:
        """(n,) of 1 for an event, 0 for none and NaN where missing."""
        with naming(self.name, self.origin):
            return binary_of(self._cells(column), event_label)

    def is_date(self, column: str) -> bool:
        with naming(self.name, self.origin):
            return holds_dates(self._cells(column))

    def findings(self, uses: Uses, lines: Ints) -> list[Finding]:
        """What looks mistaken in the rows on `lines`, which have been read without an error."""
        used = np.zeros(len(self), dtype=bool)
        used[np.searchsorted(self.lines, lines)] = True
        with naming(self.name, self.origin):
            return list(screen({name: self._cells(name) for name in uses.columns}, uses, used))

    def _cells(self, column: str) -> Cells:
        position = self._header.position(column)
        if position not in self._read:
            raw = self._source.column(position)
            self._read[position] = Cells(self._header.spellings(position), raw, self._source, self._settings)
        return self._read[position]

    def _check_settings(self) -> None:
        """A misspelt column name would silently switch its setting off."""
        settings = self._settings
        known = [*self.columns, *self._source.header]
        for name in (
            *settings.labels,
            *settings.codes,
            *settings.confirmed,
            *(settings.missing if isinstance(settings.missing, dict) else ()),
        ):
            if fold(name) not in map(fold, known):
                raise InputError(
                    f"labels, missing, codes or confirmed in {settings.file} names a column that the file lacks. "
                    "Correct it.",
                    f"There is no column {name!r}.{suggest(name, known)}",
                )


def _settings_notes(settings: Settings) -> Iterator[str]:
    if not settings.is_empty:
        yield f"The settings in {settings.file} apply."
    if settings.last_line:
        yield f"What follows line {settings.last_line} is skipped."
    if settings.skip_lines:
        yield f"These lines are skipped: {', '.join(map(str, settings.skip_lines))}."
    missing = settings.missing if isinstance(settings.missing, dict) else {"": settings.missing}
    for column, codes in missing.items():
        if codes:
            yield f"In {f'column {column!r}' if column else 'every column'}, {', '.join(map(repr, codes))} is missing."
    for column, labels in settings.labels.items():
        for theirs, ours in labels.items():
            yield f"In column '{column}', {theirs!r} is read as {ours!r}."
