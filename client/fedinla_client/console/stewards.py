"""Who may log in: a record for each steward under stewards/ in the site's home, so that no two commands share a file.

Passwords are kept as scrypt hashes (Percival and Josefsson 2016, RFC 7914), with the cost in the record.
"""

import hashlib
import hmac
import secrets
import threading
import unicodedata
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from fedinla.errors import InputError, suggest
from fedinla.wire.files import read_record, write_record
from fedinla.wire.limits import check_name

SHORTEST_PASSWORD = 12
LONGEST_PASSWORD = 1_000
_COST = 2**17  # 128 MiB for each hash
_HASHING = threading.Lock()  # so that many logins at once take that memory once


@dataclass(frozen=True)
class Steward:
    name: str
    salt: str
    hash: str = field(repr=False)
    n: int
    r: int = 8
    p: int = 1

    @classmethod
    def read(cls, path: Path) -> Self:
        keys = ("name", "salt", "hash", "n", "r", "p")
        record = read_record(path, *keys)
        return cls(*(record[key] for key in keys))

    def hash_of(self, password: str) -> str:
        scrypt = Scrypt(salt=bytes.fromhex(self.salt), length=32, n=self.n, r=self.r, p=self.p)
        with _HASHING:  # Keyboards differ in how they compose an accent.
            return scrypt.derive(unicodedata.normalize("NFKC", password).encode(errors="replace")).hex()


@dataclass(frozen=True)
class Stewards:
    """Names are matched without regard to case or spacing. `cost` is scrypt's N for new passwords."""

    home: Path
    cost: int = _COST

    def records(self) -> list[Path]:
        return list(self.home.glob("stewards/[!.]*.json"))

    def names(self) -> list[str]:
        return sorted(Steward.read(path).name for path in self.records())

    def find(self, name: str) -> Steward | None:
        return Steward.read(path) if (path := self._file(name)).exists() else None

    def existing(self, name: str) -> Steward:
        if not (steward := self.find(name)):
            raise InputError(f"No steward is named {name!r}.{suggest(name, self.names())}")
        return steward

    def set_password(self, name: str, password: str) -> None:
        """Adds the steward if need be."""
        name = check_name(" ".join(name.split()), "steward")
        if not name.isprintable():
            raise InputError(f"The name {name!r} has a character that cannot be seen. Type it again.")
        if not SHORTEST_PASSWORD <= len(password) <= LONGEST_PASSWORD:
            raise InputError(
                f"A password needs {SHORTEST_PASSWORD} to {LONGEST_PASSWORD:,} characters. A few words make a good one."
            )
        blank = self._blank(name)
        write_record(self._file(name), asdict(blank) | {"hash": blank.hash_of(password)})

    def remove(self, name: str) -> None:
        self._file(self.existing(name).name).unlink()

    def verify(self, name: str, password: str) -> Steward | None:
        """It takes as long for an unknown name."""
        steward = self.find(name) or self._blank(name)
        return steward if hmac.compare_digest(steward.hash_of(password), steward.hash) else None

    def _blank(self, name: str) -> Steward:
        return Steward(name, secrets.token_hex(16), "", self.cost)

    def _file(self, name: str) -> Path:
        return self.home / "stewards" / f"{name_key(name)}.json"


def name_key(name: str) -> str:
    """The same for all spellings of a name, and a file name on any system."""
    plain = unicodedata.normalize("NFKC", " ".join(name.split())).casefold()
    return hashlib.sha256(plain.encode(errors="replace")).hexdigest()[:32]
