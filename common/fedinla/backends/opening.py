"""One site from its tables, as a fit by their owner needs it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from fedinla.local.site import Site
from fedinla.study import Study
from fedinla.tables import Table, read_table

if TYPE_CHECKING:
    from pandas import DataFrame

    from fedinla.local.noisy.site import NoisySite

Source: TypeAlias = "str | Path | DataFrame"
AnySite: TypeAlias = "Site | NoisySite"


def open_site(study: Study, sources: Mapping[str, Source], sites: Sequence[str]) -> tuple[AnySite, Sequence[Table]]:
    """With the tables that it has read. `sites` are all those of the fit."""
    if study.privacy is None:
        tables = [read_table(sources[name], name, study.columns_at(name)) for name in sorted(sources)]
        return Site(study, tables), tables
    from fedinla.local.noisy.site import NoisySite
    from fedinla.tables.by_row import read_by_row

    ((name, source),) = sources.items()
    table = read_by_row(source, name, study.columns_at(name))
    # Only the sum reaches the result, as under masks.
    return NoisySite(study, table, sites, masked=True), [table]
