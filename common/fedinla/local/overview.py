"""How each column of a study is read from a site's table. It quotes the rows, and is for the site's eyes only."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from fedinla.local.frame import Frame
from fedinla.study import Study
from fedinla.tables import Table

_LEVELS_SHOWN = 6


@dataclass(frozen=True)
class Reading:
    """How one column was read: as `numbers`, `dates`, `labels` or `events`."""

    name: str
    kind: str
    missing: int
    content: str


def readers(study: Study, table: Table) -> Iterator[Callable[[], Reading]]:
    """One for each column, since each may raise its own `InputError`."""
    likelihood, effects = study.likelihoods[study.variant_at(table.name)], study.effects_at(table.name).values()
    groupings = {column for term in likelihood.terms.random for column in term.grouping}
    groupings |= {each.token for each in likelihood.terms.strata if each.is_column}
    groupings |= {column for spec in effects for column in spec.label_columns}
    groupings |= {study.cluster} if study.cluster else set()
    groupings |= {study.describe.by} if study.describe and study.describe.by else set()
    frame = Frame(table, study.factors)
    groupings |= {name for name in frame.label_columns(likelihood.own_expressions) if not _is_date(table, name)}
    bare = {variable.token for variable in likelihood.terms.variables if variable.is_column} | {
        *study.described_columns
    }

    def read(name: str) -> Reading:
        if name == likelihood.binary_column:
            events = table.binary(name, likelihood.event_label)
            content = f"1 in {(events == 1).sum():,} rows, 0 in {(events == 0).sum():,}"
            return Reading(name, "events", int(np.isnan(events).sum()), content)
        if name in groupings or (name in bare and (name in study.factors or table.kind(name) == "text")):
            return read_labels(table, name, study.factors.get(name, ()))
        return read_numbers(table, name)

    return (partial(read, name) for name in study.columns_at(table.name))


def _is_date(table: Table, name: str) -> bool:
    return table.has(name) and table.is_date(name)


def read_numbers(table: Table, name: str) -> Reading:
    values = table.numbers(name)
    present = values[~np.isnan(values)]
    dated = table.is_date(name)
    marks = (present.min(), present.max(), np.median(present)) if len(present) else ()
    shown = [str(np.datetime64(math.floor(mark), "D")) if dated else f"{mark:.7g}" for mark in marks]
    content = "{} to {}, median {}".format(*shown) if shown else ""
    return Reading(name, "dates" if dated else "numbers", len(values) - len(present), content)


def read_labels(table: Table, name: str, declared: tuple[str, ...] = ()) -> Reading:
    labels = table.labels(name, declared)
    counts = np.bincount(labels.codes + 1, minlength=len(labels.names) + 1)
    shown = [f"{label} ({count:,})" for label, count in zip(labels.names[:_LEVELS_SHOWN], counts[1:], strict=False)]
    more = f" and {len(labels.names) - len(shown):,} more" if len(labels.names) > len(shown) else ""
    return Reading(name, "labels", int(counts[0]), ", ".join(shown) + more)
