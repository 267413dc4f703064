"""A certificate for 127.0.0.1 that signs itself."""

import ipaddress
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes

from fedinla.wire.certificates import key_pem, new_key, pem


def write_certificate(folder, stem="server"):
    key, now, name = new_key(), datetime.now(UTC), x509.Name.from_rfc4514_string(f"CN={stem}")
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False)
        .sign(key, hashes.SHA256())
    )
    (folder / f"{stem}.pem").write_bytes(pem(certificate))
    (folder / f"{stem}.key").write_bytes(key_pem(key))
    return folder / f"{stem}.pem", folder / f"{stem}.key"
