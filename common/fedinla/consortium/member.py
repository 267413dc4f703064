"""A member's home: its key, which is made here and never leaves, its certificate, and where the coordinator is."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes

from fedinla.consortium.link import CALL_SECONDS, Link
from fedinla.errors import FedinlaError, InputError, RefusalError
from fedinla.wire import certificates
from fedinla.wire.addresses import Address
from fedinla.wire.certificates import Identity, Key, Role
from fedinla.wire.failures import NotAMemberError, UnavailableError
from fedinla.wire.files import read_record, write_private_file, write_record
from fedinla.wire.invitation import Invitation
from fedinla.wire.locks import locked
from fedinla.wire.v1 import federation_pb2 as pb

SETTINGS, KEY, CERTIFICATE, AUTHORITY = "member.json", "member.key", "member.pem", "authority.pem"
# A new key, from just before its certificate is written until it has replaced the old one.
_NEXT_KEY = "next.key"


@dataclass(frozen=True)
class Member:
    """`renew_at` is halfway to the certificate's or the authority's expiry. `files` are what it was read from."""

    home: Path
    address: Address
    authority: x509.Certificate
    certificate: x509.Certificate
    key: Key
    renew_at: float
    files: tuple[bytes, ...] = field(default=(), repr=False, compare=False)

    @classmethod
    def join(cls, invitation: Invitation, home: Path) -> "Member":
        """Joining again with the same invitation changes nothing. A newer one for the same name replaces the key."""
        ticket = certificates.identity(invitation.ticket)
        if (home / SETTINGS).exists():
            present = cls.load(home)
            if read_record(home / SETTINGS, "ticket")["ticket"] == ticket.fingerprint:
                return present
            same_authority = present.authority.public_key() == invitation.authority.public_key()
            if not same_authority or present.identity.name != ticket.name:
                raise InputError(f"{home} already belongs to '{present.identity.name}'. Join with another --home.")
        # The key is on disk before it is certified, so that `join` can be run again if the reply is lost.
        draft = home / f"joining-{ticket.fingerprint[:16]}.key"
        if invitation.expires <= datetime.now(UTC) and not draft.exists():
            raise RefusalError("This invitation has expired. Ask the operator for a new invitation.")
        if not draft.exists():
            write_private_file(draft, certificates.key_pem(certificates.new_key()))
        key = certificates.load_key(draft.read_bytes())
        try:
            certificate = enrol(invitation, key)
        except NotAMemberError:
            draft.unlink()
            raise
        write_private_file(home / KEY, certificates.key_pem(key))
        write_private_file(home / AUTHORITY, certificates.pem(invitation.authority))
        write_private_file(home / CERTIFICATE, certificates.pem(certificate))
        renew_at = _halfway(certificate, invitation.authority)
        record = {"address": str(invitation.address), "ticket": ticket.fingerprint, "renew_at": renew_at}
        write_record(home / SETTINGS, record)
        draft.unlink()
        return cls.load(home)

    @classmethod
    def load(cls, home: Path) -> "Member":
        if not (home / SETTINGS).exists():
            raise InputError(f"{home} holds no membership. Run `fedinla join INVITATION` first, or give --home.")
        files, record = _files(home), read_record(home / SETTINGS, "address", "renew_at")
        try:
            authority = x509.load_pem_x509_certificate((home / AUTHORITY).read_bytes())
            certificate = x509.load_pem_x509_certificate((home / CERTIFICATE).read_bytes())
            key = _key_of(certificate, home)
        except (OSError, ValueError):
            raise InputError(f"The key or a certificate in {home} is unreadable. Restore it from a backup.") from None
        return cls(home, Address.parse(record["address"]), authority, certificate, key, record["renew_at"], files)

    def current(self) -> "Member":
        """As the home has it now, since `fedinla renew` runs in another process."""
        return self if _files(self.home) in (self.files, ()) else Member.load(self.home)

    @property
    def identity(self) -> Identity:
        return certificates.identity(self.certificate)

    def acting_as(self, role: Role) -> "Member":
        if (who := self.identity).role != role:
            raise RefusalError(f"{self.home} belongs to {who.role} '{who.name}', and this needs the role {role}.")
        return self

    def connect(self) -> Link:
        if certificates.has_expired(self.certificate):
            raise NotAMemberError(
                f"The certificate of '{self.identity.name}' has expired. Ask the operator for a new invitation."
            )
        if certificates.has_expired(self.authority):
            raise NotAMemberError(
                "This copy of the consortium's certificate has expired. Ask the operator for the renewed "
                f"{AUTHORITY}, and put it into {self.home}."
            )
        return Link(self.address, self.authority, self.certificate, self.key)

    def renewed_if_due(self) -> "Member":
        member = self.current()
        return member if datetime.now(UTC).timestamp() < member.renew_at else member.renewed()

    def renewed(self) -> "Member":
        """With a new certificate for the same key, and the authority's newest."""
        with locked(self.home / "member.lock"):
            member = self.current()
            with member.connect() as link, link.calling():
                reply = link.membership.Renew(pb.Renewal(takes_authority=True), timeout=CALL_SECONDS)
            certificate, authority = _checked(reply, member.authority, member.key), _newer(member.authority, reply)
            if authority != member.authority:
                write_private_file(self.home / AUTHORITY, certificates.pem(authority))
            return replace(member, authority=authority)._certified(certificate)

    def with_new_key(self) -> "Member":
        """If this is cut short at any point, the home holds a key that the coordinator accepts."""
        with locked(self.home / "member.lock"):
            member, key = self.current(), certificates.new_key()
            with member.connect() as link:
                certificate = _checked(link.change_key(_signing_request(key)), member.authority, key)
            if (self.home / _NEXT_KEY).exists():  # It may be the present key, from a change that was cut short.
                write_private_file(self.home / KEY, certificates.key_pem(member.key))
            write_private_file(self.home / _NEXT_KEY, certificates.key_pem(key))
            changed = replace(member, key=key)._certified(certificate)
            write_private_file(self.home / KEY, certificates.key_pem(key))
            (self.home / _NEXT_KEY).unlink()
        try:
            with changed.connect() as link:
                link.release()  # Its first use retires the old key.
        except UnavailableError as error:
            raise UnavailableError(
                f"The new key is in place, but the old one counts until it is used: run `fedinla renew`. {error}"
            ) from None
        return changed

    def _certified(self, certificate: x509.Certificate) -> "Member":
        renew_at = _halfway(certificate, self.authority)
        write_private_file(self.home / CERTIFICATE, certificates.pem(certificate))
        write_record(self.home / SETTINGS, {**read_record(self.home / SETTINGS), "renew_at": renew_at})
        return replace(self, certificate=certificate, renew_at=renew_at, files=_files(self.home))


def enrol(invitation: Invitation, key: Key) -> x509.Certificate:
    with (
        Link(invitation.address, invitation.authority, invitation.ticket, invitation.ticket_key) as link,
        link.calling(),
    ):
        reply = link.membership.Enrol(_signing_request(key), timeout=CALL_SECONDS)
    return _checked(reply, invitation.authority, key)


def _signing_request(key: Key) -> pb.SigningRequest:
    request = x509.CertificateSigningRequestBuilder(x509.Name([])).sign(key, hashes.SHA256())
    return pb.SigningRequest(der=certificates.der(request))


def _files(home: Path) -> tuple[bytes, ...]:
    try:
        return tuple((home / name).read_bytes() for name in (SETTINGS, CERTIFICATE, AUTHORITY))
    except OSError:
        return ()


def _key_of(certificate: x509.Certificate, home: Path) -> Key:
    with suppress(FileNotFoundError):
        key = certificates.load_key((home / _NEXT_KEY).read_bytes())
        if key.public_key() == certificate.public_key():
            return key
    return certificates.load_key((home / KEY).read_bytes())


def _newer(authority: x509.Certificate, reply: pb.Certificate) -> x509.Certificate:
    """The reply's authority if it only extends this one's life. An older coordinator sends none."""
    with suppress(ValueError, TypeError, InvalidSignature, x509.InvalidVersion):
        sent = x509.load_der_x509_certificate(reply.authority)
        sent.verify_directly_issued_by(authority)
        if (sent.subject, sent.public_key()) == (authority.subject, authority.public_key()):
            return max(authority, sent, key=lambda each: each.not_valid_after_utc)
    return authority


def _checked(reply: pb.Certificate, authority: x509.Certificate, key: Key) -> x509.Certificate:
    try:
        certificate = x509.load_der_x509_certificate(reply.der)
        certificate.verify_directly_issued_by(authority)
        if certificate.public_key() == key.public_key():
            return certificate
    except (ValueError, TypeError, InvalidSignature, x509.InvalidVersion):
        pass
    raise FedinlaError("The coordinator sent a certificate that is not for this key or not from its authority.")


def _halfway(*chain: x509.Certificate) -> float:
    """Renewals come ever sooner as the authority nears its end, so a site learns in time that it was extended."""
    return (datetime.now(UTC).timestamp() + min(each.not_valid_after_utc for each in chain).timestamp()) / 2
