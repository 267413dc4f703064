"""Runs a site's own query, read-only, through SQLAlchemy. No text from a study reaches this module.

No error quotes the URL. A driver's words stay at the site, in an error's detail, and even there without the user, the
password or the values of the URL's parameters.
"""

import re
import sqlite3
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, quote_plus

from fedinla.errors import FedinlaError, InputError
from fedinla.tables.snapshot import take_snapshot

if TYPE_CHECKING:
    from sqlalchemy import URL, Engine

_ROWS_AT_ONCE = 10_000
_CONNECT_SECONDS = 30
_SELECT = re.compile(r"(?:\s|\(|--[^\n]*\n|/\*.*?\*/)*+(select|with|values|table)\b", re.IGNORECASE | re.DOTALL)
_READ_ONLY = {
    # The settings keep a role's own formats from changing the values, or rounding them.
    "postgresql": (
        "SET TRANSACTION READ ONLY",
        "SET LOCAL extra_float_digits = 3",
        "SET LOCAL DateStyle = ISO",
        "SET LOCAL IntervalStyle = postgres",
    ),
    "sqlite": ("PRAGMA query_only = ON",),
    "mysql": ("SET SESSION TRANSACTION READ ONLY",),
    "mariadb": ("SET SESSION TRANSACTION READ ONLY",),
    "oracle": ("SET TRANSACTION READ ONLY",),
}
_FORM = "Write it as postgresql://user@host/database or sqlite:///file.db, with any @ in a user's name as %40."


class DatabaseUnavailableError(FedinlaError):
    """Trying again later may help."""


@dataclass(frozen=True)
class Query:
    """`url` has the password. Printing it shows neither that nor the SQL."""

    url: "URL" = field(repr=False)
    sql: str = field(repr=False)

    @classmethod
    def of(cls, url: str, sql: str, password: str | None, folder: Path) -> "Query":
        """Raises what can be found without connecting. An SQLite file's path counts from `folder`."""
        if not _SELECT.match(sql):
            raise InputError("the query must be one SELECT, which may begin with WITH. Correct it.")
        address = _parsed(url)
        if password is not None:
            if address.password:
                raise InputError("there is a password in `url` and another beside it. Remove the one in `url`.")
            address = address.set(password=password)
        if address.drivername in ("postgres", "postgresql"):  # the default driver differs between releases
            address = address.set(drivername="postgresql+psycopg")
        if address.get_backend_name() == "sqlite":
            address = address.set(database=str(folder / Path(address.database or "").expanduser()))
        query = cls(address, sql)
        query._engine()
        return query

    @property
    def place(self) -> str:
        """The server and the database, for the steward."""
        url = self.url
        return f"{url.get_backend_name()}://{url.host or ''}{f':{url.port}' if url.port else ''}/{url.database or ''}"

    @property
    def is_guarded(self) -> bool:
        """Whether the database itself can be told to refuse a write."""
        return self.url.get_backend_name() in _READ_ONLY

    def snapshot(self) -> bytes:
        """One statement in one transaction, which is rolled back."""
        connected = False
        try:
            with self._engine().connect() as connection:
                connected = True
                try:
                    # Without parameters, a driver leaves the % and : in the query as they are.
                    connection.execution_options(no_parameters=True)
                    for statement in _READ_ONLY.get(self.url.get_backend_name(), ()):
                        connection.exec_driver_sql(statement)
                    # PostgreSQL then declares a cursor, for which it takes no second statement such as COMMIT.
                    with connection.exec_driver_sql(self.sql, execution_options={"stream_results": True}) as result:
                        return take_snapshot(list(result.keys()), result.partitions(_ROWS_AT_ONCE))
                finally:
                    connection.rollback()
        except MemoryError:
            raise
        except Exception as error:  # Drivers raise what they like.
            cause = getattr(error, "orig", None) or error
            is_locked = getattr(cause, "sqlite_errorname", "").startswith("SQLITE_BUSY")
            is_away = not connected or is_locked or getattr(error, "connection_invalidated", False)
            said = f"{self.place} says: {self._without_credentials(str(cause))}"
        # Outside the handler, so that no traceback has the driver's error as its context.
        if is_away:
            raise DatabaseUnavailableError(
                "Its database cannot be reached.", f"Check that it runs, and the address, user and password. {said}"
            )
        raise InputError("the database refused the query. Correct it, or the account's rights.", said)

    def _engine(self) -> "Engine":
        from sqlalchemy import NullPool, create_engine
        from sqlalchemy.exc import NoSuchModuleError

        url = self.url
        options: dict[str, Any] = {}
        if url.drivername in ("sqlite", "sqlite+pysqlite"):
            address = f"{Path(url.database or '').absolute().as_uri()}?mode=ro"
            options["creator"] = lambda: sqlite3.connect(address, uri=True)
        elif url.drivername.startswith("postgresql+psycopg"):
            defaults = {"connect_timeout": _CONNECT_SECONDS, "client_encoding": "utf8", "application_name": "fedinla"}
            options["connect_args"] = {key: value for key, value in defaults.items() if key not in url.query}
        try:
            return create_engine(url, poolclass=NullPool, **options)
        except ImportError as error:
            package = "'fedinla[sql]'" if url.drivername == "postgresql+psycopg" else error.name
            problem = f"the database's driver is not installed. Run: pip install {package}"
        except NoSuchModuleError:
            problem = f"SQLAlchemy does not know the kind of database that `url` begins with. {_FORM}"
        except Exception:
            problem = f"the driver cannot use `url`. {_FORM}"
        raise InputError(problem)

    def _without_credentials(self, text: str) -> str:
        """Only its first line, since the others quote the query."""
        values = [value for each in self.url.normalized_query.values() for value in each]
        # ODBC and libpq take further settings within one value.
        inner = [part.strip("{}'\" ") for value in values for part in re.findall(r"=\s*(\{.*?\}|[^;]+)", value)]
        words = {form(each) for each in (self.url.username, *values, *inner) if each for form in (str, quote_plus)}
        patterns = {word: rf"(?<!\w){re.escape(word)}(?!\w)" for word in words}
        if password := self.url.password:
            patterns |= {word: re.escape(word) for word in (password, quote(password), quote_plus(password))}
        if patterns:
            text = re.sub("|".join(patterns[word] for word in sorted(patterns, key=len, reverse=True)), "***", text)
        return text.strip().partition("\n")[0]


def _parsed(url: str) -> "URL":
    try:
        from sqlalchemy import make_url
        from sqlalchemy.exc import ArgumentError
    except ImportError:
        raise InputError("reading a database needs an extra. Run: pip install 'fedinla[sql]'") from None
    with suppress(ArgumentError, ValueError):
        address = make_url(url)
        if any(key.lower() == "autocommit" for key in address.query):
            raise InputError("`url` sets autocommit, under which nothing could be rolled back. Remove that.")
        # With a stray @ or ;, a part of the password would be taken for the host or the database, and be shown as one.
        is_plain = url.count("@") <= 1 and not re.search("[;=&]", f"{address.host}{address.database}")
        if is_plain or address.get_backend_name() == "sqlite":
            return address
    raise InputError(f"`url` cannot be read. {_FORM} Give the password by `password_file` or `password_env`.")
