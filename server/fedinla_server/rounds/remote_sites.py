"""`Sites` for the inference methods. After a restart they run again from the top, and stored rounds answer at once."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Mapping

from fedinla.errors import RefusalError
from fedinla.features import PIECES, TOTAL, WIDTHS
from fedinla.questions import QUESTIONS
from fedinla.questions.joined import kinds_in
from fedinla.release import outdated
from fedinla.sites import Request, Summary, Traffic
from fedinla.wire.daemons import log
from fedinla.wire.masking import request_digest
from fedinla.wire.masking.forecast import Forecast
from fedinla.wire.meter import Meter
from fedinla.wire.pieces import pieces_of
from fedinla_server.rounds.causes import joint_failure
from fedinla_server.rounds.checks import Checks
from fedinla_server.rounds.exchange import Exchange, Patience
from fedinla_server.store.rounds import Round, Rounds


class RemoteSites:
    """Traffic counts each round once, as it goes over an undisturbed stream, so faults do not change it.

    `persist` runs a write to the store, and may wait for room on the disk.
    `features` are each member's. They are set when all sites have accepted, and before the first question.
    """

    def __init__(
        self, exchange: Exchange, stored: Rounds, patience: Patience, persist: Callable[[Callable[[], None]], None]
    ) -> None:
        self._exchange = exchange
        self._stored = stored
        self._patience = patience
        self._persist = persist
        self._replayable = stored.digests()
        self._forecast, self._received = Forecast(), Meter()
        self.features: Mapping[str, Collection[str]] = {}
        self._checks = Checks(exchange, patience)
        self._traffic: Traffic | None = None

    @property
    def traffic(self) -> Traffic:
        nothing = dict.fromkeys(self.names, 0)
        return self._traffic or Traffic(0, nothing, nothing, self._exchange.masked)

    @property
    def names(self) -> tuple[str, ...]:
        return self._exchange.sites

    def lacking(self, feature: str) -> tuple[str, ...]:
        return tuple(name for name, stated in self.features.items() if feature not in stated)

    def ask(self, request: Request) -> Summary:
        self._check_releases(request)
        number, digest = self.traffic.rounds + 1, request_digest(request)
        pieces = pieces_of(request.arrays) if self._all_have(PIECES) else []
        widths = self._forecast.widths(request) if self._exchange.masked and self._all_have(WIDTHS) else {}
        if self._replayable[number - 1 : number] == [digest]:
            finished = self._stored.read(number, request)
        else:
            if len(self._replayable) >= number:
                # Another release or another BLAS asks slightly different questions. Stored answers do not fit them.
                log("replay diverged", logging.WARNING, study=self._stored.study, round=number)
            self._replayable = []
            self._checks.run_before(request, [site for site in self.names if TOTAL in self.features.get(site, ())])
            finished = self._exchange.gather(number, request, pieces, widths, self._patience)
            self._persist(lambda: self._stored.write(number, digest, finished))
            log("round finished", logging.DEBUG, study=self._stored.study, round=number, kind=request.kind)
        self._forecast.learn(request, finished.total.arrays)
        self._received.count(request, pieces, widths)
        self._count(finished)
        return finished.total

    def _check_releases(self, request: Request) -> None:
        """An older site would only say that it does not know the question."""
        for feature in filter(None, (QUESTIONS[kind].feature for kind in kinds_in(request.kind) if kind in QUESTIONS)):
            if sites := set(self.lacking(feature)) & set(self.names):
                raise joint_failure({site: RefusalError(f"Site '{site}' {outdated([feature])}") for site in sites})

    def _all_have(self, feature: str) -> bool:
        return all(feature in self.features.get(site, ()) for site in self.names)

    def _count(self, finished: Round) -> None:
        sent = Counter(self.traffic.sent)
        sent.update(finished.sent)
        received = dict.fromkeys(self.names, self._received.bytes)
        self._traffic = Traffic(self.traffic.rounds + 1, dict(sent), received, self._exchange.masked)
