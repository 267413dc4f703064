"""The coordinator daemon: one gRPC server over one home."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from fedinla.errors import InputError
from fedinla.wire import limits
from fedinla.wire.addresses import Address
from fedinla.wire.certificates import new_key
from fedinla.wire.channels import ServerIdentity, server_credentials, server_options
from fedinla.wire.daemons import log
from fedinla.wire.files import sole_server
from fedinla.wire.v1 import federation_pb2_grpc as rpc
from fedinla_server.capacity import Shares, StudyQueue
from fedinla_server.gatekeeper import Gatekeeper
from fedinla_server.home import Home
from fedinla_server.presence import LastSeen, Presence
from fedinla_server.run import Fit, Surroundings
from fedinla_server.scheduler import Scheduler
from fedinla_server.services.membership import MembershipService
from fedinla_server.services.participation import ParticipationService
from fedinla_server.services.studies import StudiesService
from fedinla_server.settings import Settings
from fedinla_server.store.database import StorageError

# The operator's commands run in other processes, and write only to the home.
_UPKEEP_SECONDS = 0.5
# Calls beyond the threads wait for one, up to this many.
_WAITING_CALLS = limits.SITES * limits.CALLS_OF_ONE_MEMBER
# Members learn of a renewed authority when they renew, by default twice a year.
_AUTHORITY_NOTICE = timedelta(days=2 * 365)


@dataclass(frozen=True)
class Coordinator:
    port: int
    scheduler: Scheduler


@contextmanager
def serving(home: Home, bind: Address, settings: Settings, fit: Fit) -> Iterator[Coordinator]:
    """Serves inside the block. Leaving it ends no study: each resumes at the next start."""
    with sole_server(home.folder), ThreadPoolExecutor(settings.open_calls) as threads:
        home.database.verify()
        journal = home.database.choose_journal(settings.network_drive)
        shares = Shares.of(settings.open_calls)
        scheduler = Scheduler(Surroundings(home, settings, Presence(), fit, StudyQueue(shares.work)))
        gatekeeper, participation = Gatekeeper(home.members, shares), ParticipationService(scheduler)
        server = grpc.server(threads, [], [gatekeeper], server_options(), settings.open_calls + _WAITING_CALLS)
        checks = health.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(checks, server)
        rpc.add_MembershipServicer_to_server(MembershipService(home, settings.certificate_lifetime), server)
        rpc.add_StudiesServicer_to_server(StudiesService(scheduler), server)
        rpc.add_ParticipationServicer_to_server(participation, server)
        port = _listen(server, home, bind)
        stop, last_seen = threading.Event(), LastSeen(home.members)

        def check_store() -> None:
            if home.database.is_corrupt:
                checks.set("", health_pb2.HealthCheckResponse.NOT_SERVING)

        duties = (
            gatekeeper.cut_former_members,
            scheduler.end_studies_of_revoked,
            scheduler.heed_operator,
            participation.cut_streams_of_ended,
            lambda: last_seen.note(gatekeeper.recent_callers()),
            check_store,
        )
        upkeep = threading.Thread(target=_keep_up, args=(duties, stop), daemon=True)
        server.start()
        upkeep.start()
        try:
            scheduler.resume()
            log("serving", bind=Address(bind.host, port), advertise=home.advertise, store=journal)
            if home.authority.expires < datetime.now(UTC) + _AUTHORITY_NOTICE:
                remedy = "Run `fedinla-coordinator renew-authority`."
                log("authority expires", logging.WARNING, expires=home.authority.expires, remedy=remedy)
            yield Coordinator(port, scheduler)
        finally:
            stop.set()
            checks.set("", health_pb2.HealthCheckResponse.NOT_SERVING)
            scheduler.suspend()
            server.stop(grace=None).wait()
            upkeep.join()
            with suppress(StorageError):
                last_seen.note(gatekeeper.recent_callers(), flush=True)
            log("stopped")


def _listen(server: grpc.Server, home: Home, bind: Address) -> int:
    key = new_key()

    def certified() -> ServerIdentity:
        return home.authority.certificate, home.authority.certify_server(home.hosts, key.public_key()), key

    def if_changed() -> ServerIdentity | None:
        nonlocal home
        try:
            before, home = home, home.reread()
        except InputError as error:
            log("home unreadable", logging.WARNING, cause=str(error))
            return None
        if (home.hosts, home.authority.certificate) == (before.hosts, before.authority.certificate):
            return None
        log("certificate changed", hosts=home.hosts, authority_expires=home.authority.expires)
        return certified()

    try:
        return server.add_secure_port(str(bind), server_credentials(*certified(), if_changed))
    except RuntimeError:
        raise InputError(f"Cannot listen on {bind}. Stop what uses the port, or choose another with --bind.") from None


def _keep_up(duties: Sequence[Callable[[], None]], stop: threading.Event) -> None:
    told: set[str] = set()
    while not stop.wait(_UPKEEP_SECONDS):
        causes = set()
        for duty in duties:
            try:
                duty()
            except StorageError as error:
                causes.add(error.message)
        for cause in causes - told:
            log("store unusable", logging.WARNING, cause=cause)
        told = causes
