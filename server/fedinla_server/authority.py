"""The consortium's certificate authority."""

import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fedinla.errors import InputError
from fedinla.wire.addresses import is_ip
from fedinla.wire.certificates import Key, Role, key_fingerprint, new_key, subject

LIFETIME = timedelta(days=20 * 365)
CLOCK_SKEW = timedelta(hours=1)


@dataclass(frozen=True)
class Authority:
    certificate: x509.Certificate
    key: Key

    @classmethod
    def create(cls, key: Key | None = None, lifetime: timedelta = LIFETIME) -> "Authority":
        """The name follows from the key, so every certificate of one key vouches for all that the key has signed."""
        key = key or new_key()
        label = f"fedinla authority {key_fingerprint(key.public_key())[:8]}"
        name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, label)])
        builder = _builder(name, name, key.public_key(), lifetime)
        builder = builder.add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        return cls(builder.sign(key, hashes.SHA256()), key)

    @property
    def fingerprint(self) -> str:
        return key_fingerprint(self.key.public_key())

    @property
    def expires(self) -> datetime:
        return self.certificate.not_valid_after_utc

    def certify_client(
        self, name: str, role: Role, key: ec.EllipticCurvePublicKey, lifetime: timedelta
    ) -> x509.Certificate:
        """Good for dialling only, so no member can pose as the coordinator."""
        builder = _builder(subject(name, role), self.certificate.subject, key, lifetime)
        builder = builder.add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH]), critical=False)
        return builder.sign(self.key, hashes.SHA256())

    def certify_server(self, hosts: Sequence[str], key: ec.EllipticCurvePublicKey) -> x509.Certificate:
        """For a key that lives in the memory of one `serve`, so the certificate never needs renewing."""
        names = [x509.IPAddress(ipaddress.ip_address(host)) if is_ip(host) else x509.DNSName(host) for host in hosts]
        builder = _builder(subject("coordinator", Role.COORDINATOR), self.certificate.subject, key, LIFETIME)
        builder = builder.add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
        return builder.sign(self.key, hashes.SHA256())


def requested_key(signing_request: bytes) -> ec.EllipticCurvePublicKey:
    """The key of a signing request, whose signature proves that the sender holds it."""
    try:
        request = x509.load_der_x509_csr(signing_request)
        key = request.public_key()
        if isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name == "secp256r1" and request.is_signature_valid:
            return key
    except (ValueError, x509.InvalidVersion):
        pass
    raise InputError("Enrolment needs a valid signing request for an ECDSA P-256 key.")


def _builder(
    holder: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePublicKey, lifetime: timedelta
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return x509.CertificateBuilder(issuer, holder, key, x509.random_serial_number(), now - CLOCK_SKEW, now + lifetime)
