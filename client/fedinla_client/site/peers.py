"""The other sites' fingerprints that the steward has confirmed, in peers.json. A renewal keeps the key."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from fedinla.errors import InputError, RefusalError, suggest
from fedinla.local.disclosure import Breach
from fedinla.wire.files import read_record, write_record
from fedinla.wire.locks import locked
from fedinla_client.policy import Policy, Proposal, refusal


@dataclass(frozen=True)
class Peers:
    home: Path

    def pinned(self) -> dict[str, str]:
        if not self._file.exists():
            return {}
        peers = read_record(self._file, "peers")["peers"]
        if not isinstance(peers, dict) or not all(isinstance(each, str) for each in peers.values()):
            raise InputError(f"{self._file.name} is damaged. Restore it from a backup.", f"({self._file})")
        return peers

    def pin(self, fingerprints: Mapping[str, str]) -> None:
        """Never replaces a pin."""
        with self._editing() as peers:
            check_unchanged(peers, fingerprints)
            peers |= fingerprints

    def forget(self, name: str) -> None:
        with self._editing() as peers:
            if not peers.pop(name, ""):
                raise InputError(f"No fingerprint is pinned for {name!r}.{suggest(name, peers)}")

    @contextmanager
    def _editing(self) -> Iterator[dict[str, str]]:
        """The daemon and the steward's commands are different processes."""
        with locked(self.home / "peers.lock"):
            peers = self.pinned()
            yield peers
            write_record(self._file, {"peers": dict(sorted(peers.items()))})

    @property
    def _file(self) -> Path:
        return self.home / "peers.json"


def pins_for(policy: Policy, terms: Proposal, site: str, home: Path) -> dict[str, str]:
    """What the roster is held to. Under "total" that is a pin for every other site."""
    if not _needs_pins(policy, terms):
        return policy.peers
    pins = Peers(home).pinned() | policy.peers
    if unpinned := [peer for peer in terms.sites if peer != site and peer not in pins]:
        what = f"no fingerprint is pinned for {', '.join(map(repr, unpinned))}"
        raise refusal(site, [Breach("peers", what, remedies=("the steward can run `fedinla site peers --pin`",))])
    return pins


def sharing_pins(policy: Policy, terms: Proposal, site: str, home: Path) -> dict[str, str]:
    """For a private study: every other site's pin, or none. A site that the coordinator invented would add no noise."""
    pins, others = Peers(home).pinned() | policy.peers, [peer for peer in terms.sites if peer != site]
    if not (terms.secure_aggregation and pins.keys() >= set(others)):
        return {}
    check_unchanged(pins, terms.fingerprints)
    return {peer: pins[peer] for peer in others}


def new_peers(policy: Policy, terms: Proposal, site: str, home: Path) -> dict[str, str]:
    """The fingerprints that the steward has yet to confirm."""
    if not _needs_pins(policy, terms):
        return {}
    pins = Peers(home).pinned() | policy.peers
    check_unchanged(pins, terms.fingerprints)
    return {peer: each for peer, each in terms.fingerprints.items() if peer != site and peer not in pins}


def _needs_pins(policy: Policy, terms: Proposal) -> bool:
    return policy.rules_apply_to == "total" and terms.secure_aggregation


def check_unchanged(pinned: Mapping[str, str], offered: Mapping[str, str]) -> None:
    if changed := [name for name, each in offered.items() if pinned.get(name, each) != each]:
        raise RefusalError(
            f"The key of {', '.join(map(repr, changed))} is not the one that this site's steward pinned. If that site "
            "has a new key, the steward can ask it directly, and then run `fedinla site peers --forget NAME`."
        )


def to_confirm(name: str, fingerprint: str) -> str:
    return (
        f"Site '{name}' is new here. Its key is said to have the fingerprint {fingerprint}. Ask its steward directly "
        "whether `fedinla site peers` shows that there. Approving pins it, and a site that is not real would void the "
        "rules on the total."
    )
