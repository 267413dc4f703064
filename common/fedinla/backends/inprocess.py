"""`Sites` in one process."""

from collections.abc import Mapping
from functools import partial, reduce
from operator import add
from statistics import median_high

from fedinla.backends.opening import AnySite
from fedinla.errors import FedinlaError
from fedinla.findings import Finding
from fedinla.linalg import cores, in_order
from fedinla.local.site import Site
from fedinla.results.result import PrivateResult
from fedinla.sites import Request, Summary, Traffic

# Rows at the median site. With fewer, the threads would mostly wait for Python's lock.
_THREADS_PAY_FROM = 5_000


class InProcessSites:
    """Counts the bytes of arrays and labels that would have travelled. Large sites answer side by side."""

    def __init__(self, sites: Mapping[str, AnySite]) -> None:
        self._sites = dict(sorted(sites.items()))
        self._rounds = 0
        self._sent = dict.fromkeys(self._sites, 0)
        self._received = 0
        self._plan = ""

    @property
    def names(self) -> tuple[str, ...]:
        """Of the tables, so that a pooled fit has the model of the split one."""
        own = (
            [rows.site for rows in site.parts] if isinstance(site, Site) else [name]
            for name, site in self._sites.items()
        )
        return tuple(sorted(name for names in own for name in names))

    @property
    def traffic(self) -> Traffic:
        return Traffic(self._rounds, dict(self._sent), dict.fromkeys(self._sites, self._received))

    @property
    def private_by_site(self) -> dict[str, PrivateResult]:
        return {name: own for site in self._sites.values() for name, own in site.private_by_site.items()}

    @property
    def findings(self) -> dict[str, list[Finding]]:
        return {name: found for site in self._sites.values() for name, found in site.findings.items()}

    def lacking(self, feature: str) -> tuple[str, ...]:
        return ()

    def ask(self, request: Request) -> Summary:
        # The sites compile a new plan in this thread, and so share its model.
        threads = cores() if request.plan == self._plan and self._are_large else 1
        answers = in_order(partial(self._answer, request=request), self._sites, threads=threads)
        total, self._plan = reduce(add, answers), request.plan
        self._rounds += 1
        self._received += request.nbytes
        return total

    @property
    def _are_large(self) -> bool:
        rows = [sum(map(len, site.parts)) if isinstance(site, Site) else 0 for site in self._sites.values()]
        return median_high(rows) >= _THREADS_PAY_FROM

    def _answer(self, name: str, request: Request) -> Summary:
        try:
            answer = self._sites[name].answer(request)
        except FedinlaError as error:
            raise error.at_site(name) from None
        self._sent[name] += answer.nbytes
        return answer
