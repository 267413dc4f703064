"""The coordinator's folder: its authority, its addresses and its store."""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509

from fedinla.errors import InputError
from fedinla.wire.addresses import Address, check_host
from fedinla.wire.certificates import Role, key_fingerprint, key_pem, load_key, new_key, pem
from fedinla.wire.files import read_record, write_private_file, write_record
from fedinla.wire.invitation import Invitation
from fedinla.wire.limits import check_name
from fedinla_server.authority import LIFETIME, Authority
from fedinla_server.store.database import CorruptStoreError, Database
from fedinla_server.store.members import Members
from fedinla_server.store.studies import Studies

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
    def open(cls, folder: Path, migrate: bool = True) -> "Home":
        if not cls.exists(folder):
            raise InputError(f"{folder} holds no coordinator. Run `fedinla-coordinator init`, or give --home.")
        return cls(folder, *_read_files(folder), Database(folder / STORE, migrate))

    def reread(self) -> "Home":
        """With what the operator's commands have changed since."""
        return Home(self.folder, *_read_files(self.folder), self.database)

    def add_host(self, host: str, advertise: bool = False) -> "Home":
        """With `advertise`, new invitations lead there. The earlier names stay good."""
        address = replace(self.advertise, host=host) if advertise else self.advertise
        changed = replace(self, advertise=address, hosts=tuple(dict.fromkeys((*self.hosts, check_host(host)))))
        changed._write_settings(self.folder)
        return changed

    def renew_authority(self, lifetime: timedelta = LIFETIME) -> "Home":
        """A new certificate for the same key, under which every member's certificate stays good."""
        authority = Authority.create(self.authority.key, lifetime)
        write_private_file(self.folder / CERTIFICATE, pem(authority.certificate))
        self.members.note_authority_renewed(self.authority.expires.timestamp())
        return replace(self, authority=authority)

    @property
    def members(self) -> Members:
        return Members(self.database)

    @property
    def studies(self) -> Studies:
        return Studies(self.database)

    def invite(self, name: str, role: Role, lifetime: timedelta) -> Invitation:
        name = check_name(name, role)
        key, expires = new_key(), datetime.now(UTC) + lifetime
        # The store decides when an invitation has expired. The ticket outlives it, so that the refusal can say so.
        ticket = self.authority.certify_client(name, Role.INVITEE, key.public_key(), lifetime + timedelta(days=1))
        self.members.invite(name, role, key_fingerprint(key.public_key()), expires.timestamp())
        return Invitation(self.advertise, self.authority.certificate, ticket, key, expires)

    def back_up(self, folder: Path) -> None:
        """A consistent copy that is itself a home, and has been read back. Safe while the coordinator runs."""
        existed = folder.exists()
        if existed and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} is not an empty folder. Give a new one for the backup.")
        try:
            for name in (KEY, CERTIFICATE):
                write_private_file(folder / name, (self.folder / name).read_bytes())
            self.database.copy_to(folder / STORE)
            _read_authority(folder)
            with closing(Database(folder / STORE, migrate=False)) as copy:
                copy.verify()
                Studies(copy).verify()
            self._write_settings(folder)
        except BaseException as error:
            for file in folder.glob("*"):
                file.unlink()
            if not existed:
                with suppress(OSError):
                    folder.rmdir()
            if isinstance(error, CorruptStoreError):
                raise CorruptStoreError(error.message, "No backup was made, so keep the earlier ones.") from None
            raise

    def _write_settings(self, folder: Path) -> None:
        """Written last: a folder without this file is not a home."""
        write_record(folder / SETTINGS, {"advertise": str(self.advertise), "hosts": self.hosts})


def _read_files(folder: Path) -> tuple[Address, tuple[str, ...], Authority]:
    record = read_record(folder / SETTINGS, "advertise", "hosts")
    return Address.parse(record["advertise"]), tuple(record["hosts"]), _read_authority(folder)


def _read_authority(folder: Path) -> Authority:
    with suppress(OSError, ValueError):
        certificate = x509.load_pem_x509_certificate((folder / CERTIFICATE).read_bytes())
        key = load_key((folder / KEY).read_bytes())
        if certificate.public_key() == key.public_key():
            return Authority(certificate, key)
    raise InputError(f"{KEY} or {CERTIFICATE} in {folder} is unreadable. Restore it from a backup.")
