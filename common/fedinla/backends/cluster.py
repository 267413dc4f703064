"""`Sites` on a Dask cluster. Dask pickles what it sends, so this is for one owner's machines and protects no site."""

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

from fedinla.backends.opening import Source
from fedinla.backends.worker import Outcome, WorkerSite
from fedinla.errors import FedinlaError, InputError
from fedinla.findings import Finding
from fedinla.results.result import PrivateResult
from fedinla.sites import Request, Summary, Traffic
from fedinla.study import Study

if TYPE_CHECKING:
    from distributed import Client

_BYTES_AT_ONCE = 200e6  # of answers, in this process


class DaskSites:
    """Each of `tables_by_site` names the tables of one site. A worker reads them, and keeps them between rounds.

    If that worker dies, another reads them again. An answer is a pure function, so the fit does not change.
    The cluster may be without workers for `wait_seconds`.
    """

    def __init__(
        self,
        client: "Client",
        study: Study,
        tables_by_site: Mapping[str, Mapping[str, Source]],
        wait_seconds: float = 120.0,
    ) -> None:
        from fedinla.backends.placement import Placement

        self._tables_by_site = dict(sorted(tables_by_site.items()))
        self._rounds = self._received = 0
        self._sent = dict.fromkeys(self._tables_by_site, 0)
        self._digests: dict[str, str] = {}
        self.private_by_site: dict[str, PrivateResult] = {}
        self.findings: dict[str, list[Finding]] = {}
        self._placement = Placement(
            client,
            {name: WorkerSite(study, tables, self.names) for name, tables in self._tables_by_site.items()},
            wait_seconds,
        )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(sorted(name for tables in self._tables_by_site.values() for name in tables))

    @property
    def traffic(self) -> Traffic:
        return Traffic(self._rounds, dict(self._sent), dict.fromkeys(self._tables_by_site, self._received))

    def lacking(self, feature: str) -> tuple[str, ...]:
        return ()

    def ask(self, request: Request) -> Summary:
        at_once = max(1, int(_BYTES_AT_ONCE // (8 + 8 * sum(map(math.prod, request.expects.values())))))
        # Inside a partial, Dask does not search the request for futures.
        outcomes = self._placement.run(partial(WorkerSite.answer, request=request), at_once)
        total = None
        for name, outcome in zip(self._tables_by_site, outcomes, strict=True):
            answer = self._accepted(name, outcome)
            total = answer if total is None else total + answer
        assert total is not None
        self._rounds += 1
        self._received += request.nbytes
        return total

    def _accepted(self, name: str, outcome: Outcome | FedinlaError) -> Summary:
        if isinstance(outcome, FedinlaError):
            raise outcome.at_site(name)
        if self._digests.setdefault(name, outcome.digest) != outcome.digest:
            raise InputError(f"The file of '{name}' changed during the fit, and a worker had to read it again. Refit.")
        self.private_by_site.update(outcome.private)
        self.findings.update(outcome.findings)
        self._sent[name] += outcome.answer.nbytes
        return outcome.answer
