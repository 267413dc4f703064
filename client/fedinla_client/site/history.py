"""Which rows and sites stood behind each study that this site accepted, under history/ in its home.

A study's rows are hashed on the columns that it read. Those decide which rows take part and all that it could show of
them, so a later export may order, add or change any others.
"""

import secrets
import threading
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from fedinla.errors import InputError
from fedinla.local.disclosure import RowRules
from fedinla.local.disclosure.side_by_side import Summed, show_few_together
from fedinla.local.people import People
from fedinla.local.reading import read_rows
from fedinla.local.rows import Rows
from fedinla.study import Study
from fedinla.tables import Table
from fedinla.wire.files import read_record, write_record
from fedinla_client.site.sketch import Hasher, Sketch

# Held from comparing a study until it is recorded, or two that arrive together would each miss the other.
ADMITTING = threading.RLock()

_TAKEN, _EXCLUDED, _INCOMPLETE = _PARTS = range(3)


@dataclass(frozen=True)
class Cohort:
    """The rows behind one study.

    person: the column that told people apart, or nothing if each row was one.
    file:   a digest of all the file's rows on `columns`, whether they took part or not.
    terms:  the study as JSON, from which its columns can be made again. The earliest records lack it.
    leans:  a small difference from an earlier study was left to the total, and no steward has accepted it.
    """

    study: str
    dataset: str
    sites: tuple[str, ...]
    columns: tuple[str, ...]
    person: str
    people: int
    file: str
    sketch: Sketch
    terms: str = ""
    leans: bool = False

    @classmethod
    def read(cls, path: Path) -> Self:
        record = read_record(path, "dataset", "sites", "columns", "person", "people", "file", "sketch")
        try:
            lists, sketch = (tuple(record["sites"]), tuple(record["columns"])), Sketch.from_text(record["sketch"])
        except (ValueError, TypeError, zlib.error):
            raise InputError("A record of an earlier study is damaged. Restore it from a backup.", str(path)) from None
        given = {key: record[key] for key in ("person", "people", "file", "terms", "leans") if key in record}
        return cls(path.stem, record["dataset"], *lists, sketch=sketch, **given)


class Difference(NamedTuple):
    """The people by whom an earlier study's rows differ from three sets of rows, each up to a cap.

    taken:    the rows of the present study.
    excluded: those that its own conditions drop, which are the complement of its subset.
    rest:     all the file's rows that it does not take.
    """

    taken: int
    excluded: int
    rest: int


@dataclass(frozen=True)
class History:
    home: Path

    def earlier(self, dataset: str, study: str) -> list[Cohort]:
        """The other studies of the data set, oldest first."""
        with ADMITTING:
            paths = sorted(self.home.glob("history/[!.]*.json"), key=lambda path: path.stat().st_mtime)
            cohorts = [Cohort.read(path) for path in paths if path.stem not in (study, "key")]
        return [each for each in cohorts if each.dataset == dataset]

    def has(self, study: str) -> bool:
        return self._file(study).exists()

    def holds(self, cohort: Cohort) -> bool:
        if not self.has(cohort.study):
            return False
        recorded = Cohort.read(self._file(cohort.study))
        return (recorded.file, recorded.sites) == (cohort.file, cohort.sites)

    def add(self, cohort: Cohort) -> None:
        record = {key: value for key, value in vars(cohort).items() if key != "study"}
        write_record(self._file(cohort.study), record | {"sketch": cohort.sketch.to_text()})

    def forget(self, study: str) -> None:
        """For one that ended before the site had answered anything."""
        with ADMITTING, suppress(OSError):
            self._file(study).unlink()

    @property
    def key(self) -> bytes:
        path = self._file("key")
        with ADMITTING:
            if not path.exists():
                if any(self.home.glob("history/[!.]*.json")):
                    raise InputError("The key to its earlier studies is lost. Restore it from a backup.", str(path))
                write_record(path, {"key": secrets.token_hex(32)})
        return bytes.fromhex(read_record(path, "key")["key"])

    def _file(self, name: str) -> Path:
        return self.home / "history" / f"{name}.json"


class PresentRows:
    """A study's rows in today's file. `read` opens that file again for a list of columns, which is quicker for many."""

    def __init__(self, key: bytes, table: Table, rows: Rows, read: Callable[[Collection[str]], Table]) -> None:
        self._key, self._table, self._rows, self._read = key, table, rows, read
        self._hasher = Hasher(key, table)
        self._parts = np.full(len(table), _INCOMPLETE)
        self._parts[np.searchsorted(table.lines, rows.selection.excluded)] = _EXCLUDED
        self._parts[np.searchsorted(table.lines, rows.lines)] = _TAKEN

    def cohort(self, study: str, dataset: str, sites: Sequence[str], columns: Collection[str], person: str) -> Cohort:
        columns = tuple(sorted({*columns, person} - {""}))
        taken, excluded, incomplete = self._hasher.sketches(columns, person, self._parts, len(_PARTS))
        people, file = self._people(person, _TAKEN), (taken + excluded + incomplete).digest
        return Cohort(study, dataset, tuple(sites), columns, person, people, file, taken)

    def differences(self, own: Cohort, earlier: Sequence[Cohort], cap: int) -> dict[str, Difference]:
        """By the id of each earlier study. Counts that are capped alike can be added over sites."""
        wanted = {column for each in earlier for column in each.columns}
        hasher = self._hasher if wanted <= set(own.columns) else Hasher(self._key, self._with({*wanted, *own.columns}))
        sketches: dict[object, list[Sketch]] = {}
        found = {}
        for each in earlier:
            kind = each.columns, each.person
            try:
                sketches[kind] = sketches.get(kind) or hasher.sketches(*kind, self._parts, len(_PARTS))
                counts = _people_apart(each, *sketches[kind])
            except InputError:  # The file has lost a column, and only the numbers of people can be compared.
                sets = (_TAKEN,), (_EXCLUDED,), (_EXCLUDED, _INCOMPLETE)
                counts = [abs(each.people - self._people(own.person, *parts)) for parts in sets]
            found[each.study] = Difference(*(min(count, cap) for count in counts))
        return found

    def alike(
        self, rules: RowRules, study: Study, earlier: Sequence[Cohort], differences: Mapping[str, Difference]
    ) -> list[Cohort]:
        """The earlier studies whose columns, beside this one's, show a few people. They are made from today's file."""
        # Rows that differ by a few are a concern of their own.
        compared = {e.terms: e for e in earlier if e.terms and not 0 < differences[e.study].taken < rules.min_cell}
        if not (compared and len(self._rows)):
            return []
        own, found = Summed(study, self._rows), []
        table = self._with({c for each in compared.values() for c in each.columns} | {*study.columns_at(own.rows.site)})
        for each in compared.values():
            with suppress(InputError):  # The file has lost a column, or no longer suits that study.
                then = Study.from_json(each.terms)
                if not len(rows := read_rows(then, table)):
                    continue
                other = Summed(then, rows)
                if other.covers(own) and not differences[each.study].taken:  # these sums have left already
                    return []
                if show_few_together(rules, own, other):
                    found.append(each)
        return found

    def _people(self, person: str, *parts: int) -> int:
        """Not from the hashes, which merge neighbouring ids beyond 2⁵³."""
        people = self._rows.people if self._rows.people.column == person else People.read(self._table, person)
        return people.count(self._table.lines[np.isin(self._parts, parts)])

    def _with(self, columns: Collection[str]) -> Table:
        with suppress(InputError):
            table = self._read(columns)
            if table.digest == self._table.digest and np.array_equal(table.lines, self._table.lines):
                return table
        return self._table


def _people_apart(earlier: Cohort, taken: Sketch, excluded: Sketch, incomplete: Sketch) -> list[int]:
    sets = taken, excluded, excluded + incomplete
    if earlier.person:
        return [each.buckets_unlike(earlier.sketch) for each in sets]
    # In another export, a row that has gone and one that has come may be one person's, corrected.
    same_file = (taken + excluded + incomplete).digest == earlier.file
    return [sum(each.beyond(earlier.sketch)) if same_file else max(each.beyond(earlier.sketch)) for each in sets]
