"""The SQLite file: its schema, its version and its transactions."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from fedinla.errors import InputError
from fedinla.wire.failures import UnavailableError
from fedinla.wire.files import write_private_file
from fedinla_server.store.drives import is_on_network

# A new store is made at version 1 and migrated like an old one, so the two cannot differ.
_SCHEMA = """
PRAGMA page_size = 32768;
PRAGMA auto_vacuum = FULL;
BEGIN;
CREATE TABLE members (
    name TEXT PRIMARY KEY,
    role TEXT NOT NULL,
    ticket TEXT NOT NULL UNIQUE,          -- fingerprint of the invitation's key
    attempts INTEGER NOT NULL DEFAULT 0,  -- at enrolment
    fingerprint TEXT,                     -- of the member's own key, once it has joined
    expires REAL NOT NULL,                -- the invitation, and later the newest certificate
    revoked INTEGER NOT NULL DEFAULT 0,
    data TEXT NOT NULL DEFAULT '[]'       -- JSON list of the data sets last offered
);
CREATE TABLE studies (
    id TEXT PRIMARY KEY,
    analyst TEXT NOT NULL,
    method TEXT NOT NULL,
    data TEXT NOT NULL,
    submitted REAL NOT NULL,
    state INTEGER NOT NULL,               -- fedinla.v1.State
    rounds INTEGER NOT NULL DEFAULT 0,    -- set when the study ends
    failure BLOB NOT NULL DEFAULT x''     -- fedinla.v1.Failure
);
CREATE TABLE proposals (study TEXT PRIMARY KEY REFERENCES studies, proposal BLOB NOT NULL);
CREATE TABLE results (                    -- in parts, so that serving one to every site takes little memory
    study TEXT NOT NULL REFERENCES studies,
    part INTEGER NOT NULL,
    data BLOB NOT NULL,
    PRIMARY KEY (study, part)
);
CREATE TABLE participants (
    study TEXT NOT NULL REFERENCES studies,
    site TEXT NOT NULL,
    stance INTEGER NOT NULL DEFAULT 0,    -- fedinla.v1.Position.Stance
    data_tag BLOB,
    PRIMARY KEY (study, site)
);
CREATE INDEX participants_by_site ON participants (site, stance);
CREATE TABLE rounds (
    study TEXT NOT NULL REFERENCES studies,
    number INTEGER NOT NULL,
    request BLOB NOT NULL,                -- digest
    sent TEXT NOT NULL,                   -- JSON: bytes from each site
    labels TEXT NOT NULL,                 -- JSON
    total BLOB NOT NULL,                  -- the sum over sites; no site's own answer is ever stored
    PRIMARY KEY (study, number)
);
PRAGMA user_version = 1;
COMMIT;
"""
_MIGRATIONS = {
    2: (
        "ALTER TABLE members ADD COLUMN release BLOB",  # fedinla.v1.Release, as last stated; NULL before that
        "ALTER TABLE participants ADD COLUMN release BLOB NOT NULL DEFAULT x''",  # as stated on accepting
    ),
    3: (
        "ALTER TABLE members ADD COLUMN seen REAL",  # when it last had a call open
        "ALTER TABLE members ADD COLUMN next_fingerprint TEXT",  # of a new key that it has not used yet
        "ALTER TABLE members ADD COLUMN old_authority REAL",  # when its copy expires, if the authority is newer
        "ALTER TABLE studies ADD COLUMN purged INTEGER NOT NULL DEFAULT 0",  # it has no proposal, result or cause
    ),
}
SCHEMA_VERSION = max(_MIGRATIONS)
_BUSY_SECONDS = 30


class StorageError(UnavailableError):
    """The disk is full or failing. The transaction was rolled back, so the store is whole."""

    @staticmethod
    def because(cause: object) -> "StorageError":
        code = getattr(cause, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            return CorruptStoreError.found(cause)
        if code == sqlite3.SQLITE_BUSY:
            return StorageError("Another process has locked the coordinator's store. Nothing is lost. Try again.")
        return StorageError(
            f"The coordinator cannot use its disk ({cause}). Nothing is lost. Its operator must free space."
        )


class CorruptStoreError(StorageError):
    """The file no longer holds what was written to it."""

    @classmethod
    def found(cls, sign: object) -> "CorruptStoreError":
        return cls(f"The coordinator's store is corrupt ({sign}). Its operator must restore it from a backup.")


class Database:
    """One connection for all threads. Other processes, such as `invite`, have their own."""

    def __init__(self, path: Path, migrate: bool = True) -> None:
        self.is_corrupt = False  # as far as this connection has seen
        self._path = path
        self._lock = threading.RLock()
        self._holds_deleted = False
        try:
            self._connection = sqlite3.connect(
                f"{path.resolve().as_uri()}?mode=rw",
                _BUSY_SECONDS,
                isolation_level=None,
                check_same_thread=False,
                uri=True,
            )
            if is_on_network(path):
                self._leave_write_ahead_log()
            (version,) = self._connection.execute("PRAGMA user_version").fetchone()
            self._logs_ahead = self._connection.execute("PRAGMA journal_mode").fetchone() == ("wal",)
        except sqlite3.Error as error:
            if isinstance(StorageError.because(error), CorruptStoreError):
                raise InputError(f"{path} is corrupt ({error}). Restore it from a backup.") from None
            raise InputError(
                f"{path} cannot be opened ({error}). Check that it is there, that no other program holds it, and that "
                "its disk is writable and has room. If it is lost, restore it from a backup."
            ) from None
        if version > SCHEMA_VERSION:
            raise InputError(f"{path} was written by a newer fedinla (schema {version}). Upgrade to use it.")
        if version < 1:
            raise InputError(f"{path} is not a coordinator's store. Restore it from a backup.")
        # A checkpoint waits for the disk, so take one every 64 MB and not in every round.
        with self._using():
            self._connection.executescript(
                "PRAGMA foreign_keys = ON; PRAGMA secure_delete = ON;"
                "PRAGMA wal_autocheckpoint = 2048; PRAGMA journal_size_limit = 67108864;"
            )
        if migrate and version < SCHEMA_VERSION:
            self._migrate()
        self.erase_deleted()  # A kill may have come between a deletion and its erasure.

    def choose_journal(self, network_drive: bool = False) -> str:
        """The write-ahead log needs shared memory, which a network drive lacks.

        The choice is kept in the file, so other processes follow it. Returns it in words.
        """
        with self._using():
            if network_drive or is_on_network(self._path):
                self._leave_write_ahead_log()
            else:
                self.query("PRAGMA journal_mode = WAL")
            self._logs_ahead = self.query("PRAGMA journal_mode") == [("wal",)]
        return "write-ahead log" if self._logs_ahead else "rollback journal"

    def _leave_write_ahead_log(self) -> None:
        """Under an exclusive lock, SQLite folds in an existing log without shared memory. The last read unlocks."""
        self._connection.executescript(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = DELETE;"
            "PRAGMA locking_mode = NORMAL; SELECT count(*) FROM sqlite_master;"
        )

    def verify(self) -> None:
        """Reads every page, and raises unless the tables, their indexes and their references agree."""
        verdict = self.query("PRAGMA integrity_check(1)")[0][0]
        if verdict != "ok":
            raise CorruptStoreError.found(verdict.splitlines()[-1])
        if self.query("PRAGMA foreign_key_check"):
            raise CorruptStoreError.found("a record refers to a study that is missing")

    def _migrate(self) -> None:
        with self.transaction() as sql:
            (version,) = sql.execute("PRAGMA user_version").fetchone()  # another process may have been quicker
            for later in range(version + 1, SCHEMA_VERSION + 1):
                for statement in (*_MIGRATIONS[later], f"PRAGMA user_version = {later}"):
                    sql.execute(statement)

    @classmethod
    def create(cls, path: Path) -> "Database":
        write_private_file(path, b"")
        with _storage_errors(), closing(sqlite3.connect(path)) as connection:
            connection.executescript(_SCHEMA)
        database = cls(path)
        database.choose_journal()
        return database

    def query(self, statement: str, *values: object) -> list[Any]:
        with self._using():
            return self._connection.execute(statement, values).fetchall()

    @contextmanager
    def transaction(self, durable: bool = True) -> Iterator[sqlite3.Connection]:
        """All or nothing. One that is not `durable` survives a killed process, but perhaps not a power cut."""
        with self._using():
            # With a rollback journal, a power cut under NORMAL could corrupt the file.
            relaxed = self._logs_ahead and not durable
            self._connection.execute("PRAGMA synchronous = NORMAL" if relaxed else "PRAGMA synchronous = FULL")
            self._connection.execute("BEGIN IMMEDIATE")
            with self._connection:
                yield self._connection
            if self._holds_deleted:
                self.erase_deleted()

    def erase_deleted(self) -> None:
        """secure_delete zeroes pages in the write-ahead log only. The file keeps them until a checkpoint, and the log
        keeps their earlier versions until it is truncated.

        A reader, such as a backup, or a full disk can prevent that. It is then tried again after each transaction.
        """
        with self._lock, suppress(sqlite3.DatabaseError):
            self._holds_deleted = True
            self._connection.execute("PRAGMA busy_timeout = 0")
            try:
                self._holds_deleted = bool(self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0])
            finally:
                self._connection.execute(f"PRAGMA busy_timeout = {1000 * _BUSY_SECONDS}")

    def copy_to(self, path: Path) -> None:
        """The copy is one file with no write-ahead log, which suits any drive."""
        write_private_file(path, b"")
        with self._using(), closing(sqlite3.connect(path)) as copy:
            copy.execute("PRAGMA locking_mode = EXCLUSIVE")
            self._connection.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    @contextmanager
    def _using(self) -> Iterator[None]:
        try:
            with self._lock, _storage_errors():
                yield
        except CorruptStoreError:
            self.is_corrupt = True
            raise


@contextmanager
def _storage_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        if isinstance(error, sqlite3.IntegrityError):
            raise
        raise StorageError.because(error) from error
