"""A site's half of secure aggregation."""

import io
import threading
from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fedinla.arrays import Floats
from fedinla.errors import FedinlaError, RefusalError
from fedinla.sites import Request
from fedinla.wire.masking.codec import MAX_SITES, Layout
from fedinla.wire.masking.digests import digest_of, request_digest
from fedinla.wire.masking.limbs import Accumulator
from fedinla.wire.masking.pairs import Pairs
from fedinla.wire.masking.roster import Membership
from fedinla.wire.masking.widths import NO_WIDTHS, Widths


class MaskSpentError(FedinlaError):
    """These masks cannot be used. The round can go on as a new attempt, with this site's current offer."""


class Masker:
    """Masks one site's answers to one study.

    One mask never covers two values. The key exists only in this object, so no mask outlives it, whatever happens to
    the disk. While it lives, it remembers a digest of the values that each mask has covered.

    binding: identifies the approved study; the same at every site.
    pins:    the fingerprint of every other site, or of none.
    offer:   the signed public key, for the roster.
    """

    def __init__(
        self,
        binding: bytes,
        site: str,
        sites: Sequence[str],
        certificate: x509.Certificate,
        key: ec.EllipticCurvePrivateKey,
        authority: x509.Certificate,
        pins: Mapping[str, str] = MappingProxyType({}),
        checks_total: bool = False,
    ) -> None:
        if site not in sites or len(set(sites)) != len(sites) or not 2 <= len(sites) <= MAX_SITES:
            raise RefusalError(f"Site '{site}' can mask its answers only as one of 2 to {MAX_SITES} different sites.")
        self._membership = Membership(binding, site, tuple(sorted(sites)), authority, dict(pins), checks_total)
        self._key = X25519PrivateKey.generate()
        self.offer = self._membership.offer(self._key.public_key(), certificate, key)
        self._lock = threading.Lock()
        self._checked_roster = b""
        self._secrets: dict[str, bytes] = {}
        self._covered: dict[bytes, bytes] = {}

    def mask(
        self,
        request: Request,
        arrays: Mapping[str, Floats],
        roster: Mapping[str, bytes],
        attempt: bytes,
        widths: Mapping[str, Widths] = NO_WIDTHS,
    ) -> bytes:
        """The arrays, plus one key stream for each later site and minus one for each earlier site.

        roster:  every site's offer.
        attempt: the coordinator's random name for this asking of the request.
        """
        site, layout = self._membership.site, Layout(request, widths)
        values = layout.flatten(arrays, site)
        asked = [request_digest(request), attempt]
        for name in sorted(widths):  # so that no mask covers one value at two widths
            asked += [name.encode(), b"%d" % widths[name].exponent, widths[name].of_entries.tobytes()]
        with self._lock:
            self._accept(roster)
            context = digest_of([self._membership.binding, self._checked_roster, *asked])
            self._spend(context, values)
            streams = [(peer > site, _key_stream(secret, context)) for peer, secret in self._secrets.items()]
        return _masked(layout, values, streams)

    def pairs(self, sites: Sequence[str], subject: bytes, roster: Mapping[str, bytes], attempt: bytes) -> Pairs:
        """With the others of `sites`, for one attempt at a check of `subject`."""
        site, names = self._membership.site, [name.encode() for name in sorted(sites)]
        with self._lock:
            self._accept(roster)
            # Among just three, two sites that work with the coordinator would read the third's own part.
            if sorted(sites) != self._membership.checking(roster):
                raise self._membership.refusal("the check of the total is not among the sites that signed for it")
            context = digest_of([b"check", self._membership.binding, self._checked_roster, subject, attempt, *names])
            self._spend(context, np.array([float(len(self._covered))]))  # which differs the next time
            secrets = {name: self._secrets[name] for name in sorted(sites) if name != site}
            return Pairs(site, secrets, context, self._checked_roster)

    def _accept(self, roster: Mapping[str, bytes]) -> None:
        digest = digest_of(part for name in sorted(roster) for part in (name.encode(), roster[name]))
        if digest == self._checked_roster:
            return
        site, peers = self._membership.site, self._membership.peers(roster)
        if roster[site] != self.offer:
            raise MaskSpentError(
                f"Site '{site}' has a newer masking key than the roster. The round must be asked again."
            )
        try:
            self._secrets = {name: self._key.exchange(key) for name, key in peers.items()}
        except ValueError:
            raise self._membership.refusal("one of the keys yields no secret") from None
        self._checked_roster = digest

    def _spend(self, context: bytes, values: Floats) -> None:
        digest = digest_of([values.data])
        if self._covered.setdefault(context, digest) != digest:
            raise MaskSpentError(
                f"Site '{self._membership.site}' has already used these masks. The round must be asked again."
            )


def _key_stream(secret: bytes, context: bytes) -> CipherContext:
    key = HKDF(SHA256(), length=32, salt=None, info=b"fedinla mask 1" + context).derive(secret)
    # The key serves one stream only, so the counter may start at zero.
    return Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor()


def _masked(layout: Layout, values: Floats, streams: Sequence[tuple[bool, CipherContext]]) -> bytes:
    zeros = memoryview(bytes(max(block.bytes.stop - block.bytes.start for block in layout.blocks)))
    noise = memoryview(bytearray(len(zeros) + 15))  # `update_into` wants room for one more cipher block
    payload = io.BytesIO()  # hands over its bytes without a copy
    for block in layout.blocks:
        limbs = block.codec.encode(np.append(values[block.numbers], 0.0))
        total, mask = Accumulator(limbs), block.limbs_in(noise[: limbs.nbytes])
        for added, stream in streams:
            stream.update_into(zeros[: limbs.nbytes], noise)
            (total.add if added else total.subtract)(mask)
        payload.write(total.settle().data)
    return payload.getvalue()
