"""A fit from tables that one person holds, in this process or on their own Dask cluster."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from fedinla import methods
from fedinla.backends.cluster import DaskSites
from fedinla.backends.inprocess import InProcessSites
from fedinla.backends.opening import Source, open_site
from fedinla.cluster.connection import connected
from fedinla.errors import InputError
from fedinla.questions.methods import method_named
from fedinla.results import PrivateResult, Result
from fedinla.sites import Sites
from fedinla.study import Study
from fedinla.wording import printable

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["Source", "fit_in_process"]

TablesBySite = Mapping[str, Mapping[str, Source]]  # for each site, its tables by name


def fit_in_process(
    study: Study,
    sources: Mapping[str, Source],
    method: str,
    progress: Callable[[str], None],
    previous: Result | None = None,
    scheduler: str | None = None,
) -> tuple[Result, dict[str, PrivateResult]]:
    """The shared result, and what each site would keep.

    For the recursive method each source is a batch, in the mapping's order, and `previous` is the result to add to.
    With a `scheduler`, a Dask address or "local", the sites' work and large factorisations run on its workers.
    """
    chosen = method_named(method)
    chosen.check(study)
    if not sources:
        raise InputError("There are no data. Give one file or frame for each site.")
    tables_by_site = (
        {"pooled": sources} if chosen.pools_rows else {name: {name: each} for name, each in sources.items()}
    )
    private: dict[str, PrivateResult] = {}
    with _cluster(scheduler, 1 if chosen.in_batches else len(tables_by_site), progress) as client:
        opener = partial(_open_sites, study, client, private, progress)
        if chosen.in_batches:
            from fedinla.methods.recursive.batches import fit_batches

            batches = [partial(opener, {name: tables}) for name, tables in tables_by_site.items()]
            return fit_batches(study, batches, progress, previous), private
        with opener(tables_by_site) as sites:
            result = methods.run(study, sites, method, progress, previous)
    if study.privacy:
        result = replace(result, summary={**result.summary, "privacy": result.summary["privacy"] | {"local": True}})
    return result, private


@contextmanager
def _cluster(scheduler: str | None, sites: int, progress: Callable[[str], None]) -> Iterator["Client | None"]:
    if scheduler is None:
        yield None
        return
    with connected(scheduler, sites) as client:
        from fedinla.cluster.workers import on_cluster

        with on_cluster(client, progress):
            yield client


@contextmanager
def _open_sites(
    study: Study,
    client: "Client | None",
    private: dict[str, PrivateResult],
    progress: Callable[[str], None],
    tables_by_site: TablesBySite,
) -> Iterator[Sites]:
    """Afterwards, `private` has what the sites were left with, and `progress` what they would have logged."""
    sites = _in_process(study, tables_by_site) if client is None else DaskSites(client, study, tables_by_site)
    try:
        yield sites
    finally:
        for name, findings in sites.findings.items():
            for finding in findings:
                progress(printable(f"Site '{name}': {finding.detail}"))
    private.update(sites.private_by_site)


def _in_process(study: Study, tables_by_site: TablesBySite) -> InProcessSites:
    names = sorted(tables_by_site)
    return InProcessSites({name: open_site(study, tables_by_site[name], names)[0] for name in names})
