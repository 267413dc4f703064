"""The one string that lets a new member reach the coordinator, recognise it and enrol once.

It holds the authority's certificate and a ticket: a throwaway key with a certificate that is good for enrolment only.
So even enrolment runs over mutual TLS, and a stranger never gets past the handshake.
"""

import base64
import re
import struct
import zlib
from dataclasses import dataclass
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec

from fedinla.errors import InputError
from fedinla.wire.addresses import Address
from fedinla.wire.certificates import Key, der, key_fingerprint

FORMAT = 1
_HEAD = struct.Struct(">Q32sHH")  # Expiry, the ticket's key, and the lengths of the two certificates.
_LONGEST = 16384
_DAMAGED = "This is not a whole invitation. Copy all of the string that `fedinla-coordinator invite` printed."


@dataclass(frozen=True)
class Invitation:
    address: Address
    authority: x509.Certificate
    ticket: x509.Certificate
    ticket_key: Key
    expires: datetime

    def encode(self) -> str:
        """fedinla1/ADDRESS/FINGERPRINT/SECRET, so that a person can read where it leads and whom it trusts."""
        authority, ticket = der(self.authority), der(self.ticket)
        key = self.ticket_key.private_numbers().private_value.to_bytes(32, "big")
        head = _HEAD.pack(int(self.expires.timestamp()), key, len(authority), len(ticket))
        secret = base64.urlsafe_b64encode(zlib.compress(head + authority + ticket, 9)).decode().rstrip("=")
        return f"fedinla{FORMAT}/{self.address}/{key_fingerprint(self.authority.public_key())}/{secret}"

    @classmethod
    def decode(cls, text: str) -> "Invitation":
        text = "".join(text.split())  # Mail programs wrap long lines.
        if (version := re.match(r"fedinla([0-9]{1,6})/", text)) and int(version[1]) > FORMAT:
            raise InputError("This invitation comes from a newer fedinla. Upgrade, then join again.")
        match = re.fullmatch(r"fedinla1/([^/]+)/([0-9a-f]{64})/([\w-]+)", text)
        if not match:
            raise InputError(_DAMAGED)
        try:
            inflater = zlib.decompressobj()
            body = inflater.decompress(base64.urlsafe_b64decode(match[3] + "=="), _LONGEST)
            expires, key, first, second = _HEAD.unpack_from(body)
            rest = body[_HEAD.size :]
            invitation = cls(
                Address.parse(match[1]),
                x509.load_der_x509_certificate(rest[:first]),
                x509.load_der_x509_certificate(rest[first : first + second]),
                ec.derive_private_key(int.from_bytes(key, "big"), ec.SECP256R1()),
                datetime.fromtimestamp(expires, UTC),
            )
        except (ValueError, OverflowError, OSError, struct.error, zlib.error, x509.InvalidVersion):
            raise InputError(_DAMAGED) from None
        if not inflater.eof:
            raise InputError(_DAMAGED)
        if key_fingerprint(invitation.authority.public_key()) != match[2]:
            raise InputError("The invitation's authority does not have the fingerprint shown in it. Ask for a new one.")
        return invitation
