"""A fit in one process, from tables that one person holds."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from fedinla import inference
from fedinla.errors import InputError
from fedinla.local.inprocess import InProcessSites
from fedinla.local.site import Site
from fedinla.local.tables import read_table
from fedinla.results import PrivateResult, Result
from fedinla.study import Study

if TYPE_CHECKING:
    from pandas import DataFrame

Source: TypeAlias = "str | Path | DataFrame"


def fit_in_process(
    study: Study,
    sources: Mapping[str, Source],
    method: str,
    progress: Callable[[str], None],
    previous: Result | None = None,
) -> tuple[Result, dict[str, PrivateResult]]:
    """The shared result, and what each site would keep."""
    inference.check_method(method)
    if not sources:
        raise InputError("There are no data. Give one file or frame for each site.")
    tables = (read_table(sources[name], name, study.columns_at(name)) for name in sorted(sources))
    if method == "pooled":
        sites = {"pooled": Site(study, list(tables))}
    else:
        sites = {table.name: Site(study, [table]) for table in tables}
    result = inference.run(study, InProcessSites(sites), method, progress, previous)
    return result, {name: own for site in sites.values() for name, own in site.private_by_site.items()}
