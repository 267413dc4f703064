"""The coordinator's folder: its authority, its addresses and its store."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509

from fedinla.errors import InputError
from fedinla.wire.addresses import Address, check_host
from fedinla.wire.certificates import Role, key_fingerprint, key_pem, load_key, new_key, pem
from fedinla.wire.files import read_record, write_private_file, write_record
from fedinla.wire.invitation import Invitation
from fedinla.wire.limits import check_name
from fedinla_server.authority import Authority
from fedinla_server.store.database import Database
from fedinla_server.store.members import Members

SETTINGS, KEY, CERTIFICATE, STORE = "coordinator.json", "authority.key", "authority.pem", "store.sqlite"


@dataclass(frozen=True)
class Home:
    """`advertise` goes into invitations; `hosts` are all the names under which members may dial."""

    folder: Path
    advertise: Address
    hosts: tuple[str, ...]
    authority: Authority
    database: Database

    @classmethod
    def create(cls, folder: Path, advertise: Address, hosts: Sequence[str] = ()) -> "Home":
        if cls.exists(folder):
            raise InputError(f"{folder} already holds a coordinator. Use another --home for a new consortium.")
        names = tuple(dict.fromkeys(map(check_host, (advertise.host, *hosts))))
        authority = Authority.create()
        write_private_file(folder / KEY, key_pem(authority.key))
        write_private_file(folder / CERTIFICATE, pem(authority.certificate))
        home = cls(folder, advertise, names, authority, Database.create(folder / STORE))
        home._write_settings(folder)
        return home

    @staticmethod
    def exists(folder: Path) -> bool:
        return (folder / SETTINGS).exists()

    @classmethod
    def open(cls, folder: Path) -> "Home":
        if not cls.exists(folder):
            raise InputError(f"{folder} holds no coordinator. Run `fedinla-coordinator init`, or give --home.")
        record = read_record(folder / SETTINGS, "advertise", "hosts")
        try:
            certificate = x509.load_pem_x509_certificate((folder / CERTIFICATE).read_bytes())
            authority = Authority(certificate, load_key((folder / KEY).read_bytes()))
        except (OSError, ValueError):
            raise InputError(f"{KEY} or {CERTIFICATE} in {folder} is unreadable. Restore it from a backup.") from None
        address = Address.parse(record["advertise"])
        return cls(folder, address, tuple(record["hosts"]), authority, Database(folder / STORE))

    @property
    def members(self) -> Members:
        return Members(self.database)

    def invite(self, name: str, role: Role, lifetime: timedelta) -> Invitation:
        name = check_name(name, role)
        key, expires = new_key(), datetime.now(UTC) + lifetime
        # The store decides when an invitation has expired. The ticket outlives it, so that the refusal can say so.
        ticket = self.authority.certify_client(name, Role.INVITEE, key.public_key(), lifetime + timedelta(days=1))
        self.members.invite(name, role, key_fingerprint(key.public_key()), expires.timestamp())
        return Invitation(self.advertise, self.authority.certificate, ticket, key, expires)

    def back_up(self, folder: Path) -> None:
        """A consistent copy that is itself a home. Safe while the coordinator runs."""
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} is not an empty folder. Give a new one for the backup.")
        for name in (KEY, CERTIFICATE):
            write_private_file(folder / name, (self.folder / name).read_bytes())
        self.database.copy_to(folder / STORE)
        self._write_settings(folder)

    def _write_settings(self, folder: Path) -> None:
        """Written last: a folder without this file is not a home."""
        write_record(folder / SETTINGS, {"advertise": str(self.advertise), "hosts": self.hosts})
