"""Enrolment, renewal and a change of key."""

from datetime import timedelta

import grpc
from cryptography.hazmat.primitives.asymmetric import ec

from fedinla.errors import RefusalError
from fedinla.wire.certificates import Role, der, key_fingerprint
from fedinla.wire.daemons import log
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla.wire.v1.federation_pb2_grpc import MembershipServicer
from fedinla_server.authority import requested_key
from fedinla_server.gatekeeper import caller, certificate_of
from fedinla_server.home import Home


class MembershipService(MembershipServicer):
    def __init__(self, home: Home, lifetime: timedelta) -> None:
        self._home = home
        self._lifetime = lifetime

    def Enrol(self, request: pb.SigningRequest, context: grpc.ServicerContext) -> pb.Certificate:
        ticket, members = caller(context), self._home.members
        members.count_attempt(ticket.fingerprint)
        key = requested_key(request.der)
        role = members.all()[ticket.name].role
        certificate = self._home.authority.certify_client(ticket.name, role, key, self._lifetime)
        members.enrol(ticket, key_fingerprint(key), certificate.not_valid_after_utc.timestamp())
        log("member joined", member=ticket.name, role=role, fingerprint=key_fingerprint(key))
        return pb.Certificate(der=der(certificate))

    def Renew(self, request: pb.Renewal, context: grpc.ServicerContext) -> pb.Certificate:
        member = caller(context)
        key = certificate_of(context).public_key()
        assert isinstance(key, ec.EllipticCurvePublicKey)  # Enrolment accepts no other kind.
        certificate = self._home.authority.certify_client(member.name, member.role, key, self._lifetime)
        self._home.members.extend(member.name, certificate.not_valid_after_utc.timestamp())
        if request.takes_authority:
            self._home.members.note_authority_taken(member.name)
        log("certificate renewed", member=member.name, expires=certificate.not_valid_after_utc)
        return pb.Certificate(der=der(certificate), authority=der(self._home.reread().authority.certificate))

    def ChangeKey(self, request: pb.SigningRequest, context: grpc.ServicerContext) -> pb.Certificate:
        member, key, store = caller(context), requested_key(request.der), self._home.studies
        # Its peers hold its masking key to the fingerprint that their stewards were shown.
        if member.role == Role.SITE and (going := sorted(set(store.ids_of(member)).intersection(store.open_ids()))):
            raise RefusalError(
                f"'{member.name}' has open studies, which a new key could stop: {', '.join(going)}. Its key is "
                "unchanged. Try again once they have ended, or leave them with `fedinla site withdraw`."
            )
        certificate = self._home.authority.certify_client(member.name, member.role, key, self._lifetime)
        self._home.members.propose_key(member, key_fingerprint(key), certificate.not_valid_after_utc.timestamp())
        log("new key certified", member=member.name, fingerprint=key_fingerprint(key))
        return pb.Certificate(der=der(certificate))
