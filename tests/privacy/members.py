"""A small consortium with real certificates."""

import datetime

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256

from fedinla.wire.certificates import Role, subject
from fedinla.wire.masking import Masker

AUTHORITY = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "authority")])


class Consortium:
    def __init__(self, sites=("north", "south", "Øst/west")):
        self.sites = tuple(sites)
        self._key = ec.generate_private_key(ec.SECP256R1())
        self.authority = self._certify(AUTHORITY, self._key)
        self.members = {site: self.enrol(site) for site in sites}

    def enrol(self, name, role=Role.SITE):
        key = ec.generate_private_key(ec.SECP256R1())
        return self._certify(subject(name, role), key), key

    def masker(self, site, binding=b"study", sites=None, member=None, pins=None):
        certificate, key = member or self.members[site]
        return Masker(binding, site, sites or self.sites, certificate, key, self.authority, pins or {})

    def maskers(self):
        return {site: self.masker(site) for site in self.sites}

    def _certify(self, name, key):
        now = datetime.datetime.now(datetime.UTC)
        return x509.CertificateBuilder(
            issuer_name=AUTHORITY,
            subject_name=name,
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now,
            not_valid_after=now + datetime.timedelta(days=1),
        ).sign(self._key, SHA256())


def roster_of(maskers):
    return {site: masker.offer for site, masker in maskers.items()}
