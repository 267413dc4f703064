"""What sites call."""

import threading
from collections.abc import Iterator

import grpc

from fedinla.errors import InputError
from fedinla.wire import limits
from fedinla.wire.codec import MalformedError, StreamEndedError
from fedinla.wire.daemons import log
from fedinla.wire.failures import from_failure
from fedinla.wire.releases import check_release
from fedinla.wire.states import ENDED
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla.wire.v1.federation_pb2_grpc import ParticipationServicer
from fedinla_server.gatekeeper import caller
from fedinla_server.rounds.stream import converse
from fedinla_server.scheduler import Scheduler
from fedinla_server.store.database import StorageError


class ParticipationService(ParticipationServicer):
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._store = scheduler.store
        self._lock = threading.Lock()
        self._streams: dict[tuple[str, str], grpc.ServicerContext] = {}

    def cut_streams_of_ended(self) -> None:
        """A stream that awaits an answer would keep its thread for as long as its site is silent."""
        with self._lock:
            going = self._scheduler.runs()
            for key in [(study, site) for study, site in self._streams if study not in going]:
                self._streams.pop(key).cancel()

    def Attend(self, request: pb.Offer, context: grpc.ServicerContext) -> Iterator[pb.Agenda]:
        who, around = caller(context), self._scheduler.around
        limits.check_limit(len(request.data), limits.DATA_SETS, "data sets on offer")
        data = [limits.check_name(name, "data set") for name in request.data]
        around.presence.check_alone(who.name, request.daemon)
        around.home.members.offer(who.name, data, check_release(request.release))
        around.presence.note_budgets(who.name, request.budgets)
        log("site connected", member=who.name)
        # Before the site sees its agenda, or it would fail first, and on a key that it does not know.
        for run in self._scheduler.runs().values():
            if who.name in run.exchange.sites:
                run.stop_if_outdated(who.name, request.release)
        try:
            with around.presence.attending(who.name, request.daemon) as bell:
                context.add_callback(bell.set)
                while context.is_active():
                    around.home.members.check(who)  # No study may start under a key that has just been replaced.
                    yield self._store.agenda(who.name)
                    bell.wait()
                    bell.clear()
        finally:
            log("site disconnected", member=who.name)

    def Report(self, request: pb.Position, context: grpc.ServicerContext) -> pb.Empty:
        site = caller(context)
        self._scheduler.around.presence.note_budgets(site.name, request.budgets)
        if request.stance == pb.Position.STANCE_CLOSED and self._store.drop_if_left_out(request.id, site.name):
            return pb.Empty()
        self._store.check_access(request.id, site)
        run = self._scheduler.runs().get(request.id)
        if request.stance == pb.Position.STANCE_CLOSED:
            if self._store.status(request.id).state not in ENDED:
                raise InputError(f"Study {request.id} has not ended, so it cannot be closed.")
            self._store.set_stance(request.id, site.name, request.stance)
        elif run and request.stance == pb.Position.STANCE_FAILED:
            run.exchange.fail(site.name, from_failure(request.failure))
        elif run and request.stance in (pb.Position.STANCE_DECIDING, pb.Position.STANCE_ACCEPTED):
            run.remedies[site.name] = from_failure(request.failure)
            self._store.set_stance(request.id, site.name, request.stance)
            if request.stance == pb.Position.STANCE_ACCEPTED:
                run.accept(site.name, check_release(request.release))
        return pb.Empty()

    def Work(self, request_iterator: Iterator[pb.FromSite], context: grpc.ServicerContext) -> Iterator[pb.ToSite]:
        site, claim = caller(context), next(request_iterator, pb.FromSite()).seat
        self._store.check_access(claim.id, site)
        if not (run := self._scheduler.runs().get(claim.id)) or site.name not in run.exchange.sites:
            return
        if claim.id in self._scheduler.around.queue.waiting():
            return  # It was running before a restart. The site tries again at its next agenda.
        try:
            self._check(claim, site.name)
            with self._lock:
                if earlier := self._streams.get((claim.id, site.name)):
                    earlier.cancel()
                self._streams[claim.id, site.name] = context
                seat = run.exchange.sit(site.name, claim.mask_offer)
            context.add_callback(seat.close)
            if context.is_active():
                yield from converse(run.exchange, seat, request_iterator)
        except StreamEndedError:
            return
        except StorageError as error:
            run.trouble = error.message
            raise
        except InputError as error:
            run.exchange.fail(site.name, error)
            raise

    def _check(self, claim: pb.Seat, site: str) -> None:
        if len(claim.mask_offer) > limits.MASK_OFFER_BYTES or len(claim.data_tag) > 64:
            raise MalformedError("A masking key or a data tag is over the size limit.")
        if self._store.first_data_tag(claim.id, site, claim.data_tag) != claim.data_tag:
            # A site holds its rows to the tag in its own home, and reports a change of them itself.
            raise InputError(
                "It answers from another copy of its home than the one that began the study: two daemons run on "
                "copies of one home, or a backup was restored. Its steward must keep one. Then submit the study again."
            )
