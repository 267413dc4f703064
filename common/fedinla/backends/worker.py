"""What a Dask worker keeps of one site between rounds."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from fedinla.backends.opening import AnySite, Source, open_site
from fedinla.errors import FedinlaError
from fedinla.findings import Finding
from fedinla.results.result import PrivateResult
from fedinla.sites import Request, Summary
from fedinla.study import Study

_BYTES_A_CELL = 32  # as read, and again in the design


@dataclass(frozen=True)
class Outcome:
    """`digest` is of the files as they were read. `private` is what this request left at the site, if anything."""

    answer: Summary
    digest: str
    private: Mapping[str, PrivateResult]
    findings: Mapping[str, list[Finding]]


class WorkerSite:
    """It travels as the study and the paths alone. Wherever it arrives, it reads the files when first asked."""

    def __init__(self, study: Study, sources: Mapping[str, Source], sites: Sequence[str]) -> None:
        self._study, self._sites = study, sites
        # A worker has a working directory of its own.
        self._sources = {
            name: Path(source).absolute() if isinstance(source, str | os.PathLike) else source
            for name, source in sorted(sources.items())
        }
        self._bytes = 0

    @cached_property
    def contents(self) -> tuple[AnySite, str]:
        study = self._study
        site, tables = open_site(study, self._sources, self._sites)
        self._bytes = _BYTES_A_CELL * len(study.columns) * sum(map(len, tables))
        return site, "".join(table.digest for table in tables)

    def answer(self, request: Request) -> Outcome | FedinlaError:
        """An error is returned, because Dask would log a raised one with its traceback and the rows it quotes."""
        try:
            site, digest = self.contents
            before = dict(site.private_by_site)
            answer = site.answer(request)
        except FedinlaError as error:
            return error.with_detail(error.detail)
        private = {name: own for name, own in site.private_by_site.items() if own is not before.get(name)}
        return Outcome(answer, digest, private, site.findings)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._study.to_json(), self._sources, self._sites)

    def __sizeof__(self) -> int:
        """Roughly, for Dask's account of a worker's memory."""
        return self._bytes


def opened(worker_site: WorkerSite) -> WorkerSite:
    """A file's error comes back with the first answer."""
    with suppress(FedinlaError):
        _ = worker_site.contents
    return worker_site


def _restored(study: str, sources: Mapping[str, Source], sites: Sequence[str]) -> WorkerSite:
    return WorkerSite(Study.from_json(study), sources, sites)
