"""The one place that decides who is calling, and whether that role may make that call."""

import logging
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

import grpc
from cryptography import x509

from fedinla.errors import FedinlaError, RefusalError
from fedinla.wire.certificates import Identity, Role, identity
from fedinla.wire.daemons import log
from fedinla.wire.failures import NotAMemberError, UnavailableError, status_code
from fedinla.wire.limits import CALLS_OF_ONE_MEMBER, printable
from fedinla_server.capacity import Shares
from fedinla_server.store.members import Members

_MEMBERS = {Role.SITE, Role.ANALYST}
# A call that is not listed is refused.
ROLES = {
    "/fedinla.v1.Membership/Enrol": {Role.INVITEE},
    "/fedinla.v1.Membership/Renew": _MEMBERS,
    "/fedinla.v1.Membership/ChangeKey": _MEMBERS,
    "/fedinla.v1.Studies/Submit": {Role.ANALYST},
    "/fedinla.v1.Studies/Cancel": {Role.ANALYST},
    "/fedinla.v1.Studies/ListSites": {Role.ANALYST},
    "/fedinla.v1.Studies/List": _MEMBERS,
    "/fedinla.v1.Studies/Watch": _MEMBERS,
    "/fedinla.v1.Studies/GetProposal": _MEMBERS,
    "/fedinla.v1.Studies/GetResult": _MEMBERS,
    "/fedinla.v1.Studies/GetRelease": _MEMBERS,
    "/fedinla.v1.Participation/Attend": {Role.SITE},
    "/fedinla.v1.Participation/Report": {Role.SITE},
    "/fedinla.v1.Participation/Work": {Role.SITE},
    "/grpc.health.v1.Health/Check": {*_MEMBERS, Role.COORDINATOR},
    "/grpc.health.v1.Health/Watch": {*_MEMBERS, Role.COORDINATOR},
}


def caller(context: grpc.ServicerContext) -> Identity:
    """From the certificate, which the TLS handshake has checked against the authority."""
    return identity(certificate_of(context))


def certificate_of(context: grpc.ServicerContext) -> x509.Certificate:
    properties: Mapping[str, Any] = context.auth_context()
    return x509.load_pem_x509_certificate(properties["x509_pem_cert"][0])


class Gatekeeper(grpc.ServerInterceptor):
    """Also turns a `FedinlaError` into a status, and knows the open calls so that it can cut them."""

    def __init__(self, members: Members, shares: Shares) -> None:
        self._members = members
        self._shares = {"Work": shares.work, "Attend": shares.attend, "Watch": shares.watch, "GetResult": shares.fetch}
        self._streams: Counter[str] = Counter()
        self._callers: set[str] = set()
        self._lock = threading.Lock()
        self._calls: dict[Identity, set[grpc.ServicerContext]] = defaultdict(set)

    def intercept_service(self, continuation: Callable[..., Any], handler_call_details: grpc.HandlerCallDetails) -> Any:
        handler, method = continuation(handler_call_details), handler_call_details.method
        if handler is None:
            return None
        behaviour = handler.unary_unary or handler.unary_stream or handler.stream_stream

        def unary(request: Any, context: grpc.ServicerContext) -> Any:
            with self._guard(method, context):
                return behaviour(request, context)

        def stream(request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
            kind = method.split("/")[-1]
            with self._guard(method, context), self._within_share(kind) as has_room:
                if has_room:
                    yield from behaviour(request, context)
                elif kind == "Watch":  # The caller asks again, so it polls.
                    yield from islice(behaviour(request, context), 1)
                else:
                    raise UnavailableError(
                        f"The coordinator serves {self._shares[kind]} calls of {kind} at once, and has that many. "
                        "If this lasts, ask its operator to raise --open-calls."
                    )

        coding = handler.request_deserializer, handler.response_serializer
        if handler.request_streaming:
            return grpc.stream_stream_rpc_method_handler(stream, *coding)
        if handler.response_streaming:
            return grpc.unary_stream_rpc_method_handler(stream, *coding)
        return grpc.unary_unary_rpc_method_handler(unary, *coding)

    def recent_callers(self) -> set[str]:
        """The members that have had a call open since this was last asked."""
        with self._lock:
            names, self._callers = self._callers, set()
            return names | {who.name for who, contexts in self._calls.items() if contexts and who.role in _MEMBERS}

    def cut_former_members(self) -> None:
        with self._lock:
            calls = {who: list(contexts) for who, contexts in self._calls.items() if contexts and who.role in _MEMBERS}
        for who, contexts in calls.items():
            try:
                self._members.check(who)
            except NotAMemberError as error:
                log("member cut off", logging.WARNING, member=who.name, cause=error.message)
                for context in contexts:
                    context.cancel()

    @contextmanager
    def _guard(self, method: str, context: grpc.ServicerContext) -> Iterator[None]:
        name = ""
        try:
            who = caller(context)
            name = who.name
            if who.role in _MEMBERS:
                self._members.check(who)
            if who.role not in ROLES.get(method, ()):
                raise RefusalError(f"'{name}' has the role {who.role}, which may not call {method.split('/')[-1]}.")
            with self._counted(who, context), suppress(grpc.RpcError):  # Raised when the caller has hung up.
                yield
        except FedinlaError as error:
            log("call refused", logging.WARNING, member=name, call=method, cause=error.message)
            context.abort(status_code(error), printable(error.message)[:1000])
        except Exception as error:
            log("call crashed", logging.ERROR, member=name, call=method)
            cause = f"The coordinator failed with {type(error).__name__}. Its log has the details."
            context.abort(status_code(FedinlaError(cause)), cause)

    @contextmanager
    def _counted(self, who: Identity, context: grpc.ServicerContext) -> Iterator[None]:
        with self._lock:
            if len(self._calls[who]) >= CALLS_OF_ONE_MEMBER:
                raise UnavailableError(f"'{who.name}' has {CALLS_OF_ONE_MEMBER} calls open, which is the limit.")
            self._calls[who].add(context)
            if who.role in _MEMBERS:
                self._callers.add(who.name)
        try:
            yield
        finally:
            with self._lock:
                self._calls[who].remove(context)

    @contextmanager
    def _within_share(self, kind: str) -> Iterator[bool]:
        with self._lock:
            has_room = self._streams[kind] < self._shares[kind]
            self._streams[kind] += has_room
        try:
            yield has_room
        finally:
            with self._lock:
                self._streams[kind] -= has_room
