"""A data set that a site offers: where its rows are, and how they are read."""

import hashlib
import os
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from pydantic import Field, PrivateAttr, SecretStr, SkipValidation, ValidationInfo, model_validator

from fedinla.errors import InputError
from fedinla.tables import Table, read_table
from fedinla.tables.by_row import RowTable, read_by_row, read_query_by_row
from fedinla.tables.database import Query
from fedinla.tables.read import QUERY, read_query
from fedinla.tables.settings import Settings, settings_from
from fedinla.tables.table import naming
from fedinla.textfiles import read_text
from fedinla_client.site.sections import Section, SitePath, beside_file

_OF_DATABASES = ("url", "query", "query_file", "password_env", "password_file")
_OF_FILES = ("encoding", "separator", "sheet", "header_line", "last_line", "skip_lines", "codes")


class DataSet(Section):
    """[data.NAME] in site.toml: a file, or a query of a database.

    `reading` gathers the keys that a settings file beside the data could have.
    """

    file: SitePath | None = None
    url: SecretStr | None = None
    query: str = Field(default="", repr=False)
    query_file: SitePath | None = None
    # No error quotes these two either, since the password itself may have been written there.
    password_env: str = Field(default="", repr=False)
    password_file: SitePath | None = Field(default=None, repr=False)
    reading: SkipValidation[Settings] = Settings()
    _folder: Path = PrivateAttr()

    def described_in(self, table: str) -> Self:
        """Remedies then point there."""
        return self.model_copy(update={"reading": replace(self.reading, file=table)})

    @property
    def place(self) -> str:
        """For the steward. It holds no credential."""
        return str(self.file) if self.file else self._query().place

    @property
    def source(self) -> str:
        """Equal for two names of one file, or of one query."""
        where = str(self.file.resolve()) if self.file else " ".join([self.place, *self._query().sql.split()])
        return hashlib.sha256(os.fsencode(where)).hexdigest()

    @property
    def warnings(self) -> list[str]:
        if self.file or self._query().is_guarded:
            return []
        return [f"{self.place} has no read-only transactions that fedinla knows. Use an account that may only read."]

    def is_file(self, path: Path) -> bool:
        return self.file is not None and self.file.resolve() == path.resolve()

    def check_usable(self, name: str) -> None:
        """A database is not asked, since it may be down just now."""
        if self.file and not self.file.is_file():
            raise InputError(f"{self.file}, given for the data set '{name}', is not a file. Check the path.")
        if not self.file:
            try:
                self._query()
            except InputError as error:
                raise InputError(f"The data set '{name}': {error.message}", error.detail) from None

    def read(self, site: str, columns: Collection[str], snapshot: Callable[[Query], bytes] = Query.snapshot) -> Table:
        """`snapshot` gives a query's rows: by default, those that the database has now."""
        if self.file:
            return read_table(self.file, site, columns, self.reading)
        with naming(site, QUERY):
            return read_query(snapshot(self._query()), site, columns, self.reading)

    def read_by_row(
        self, site: str, columns: Collection[str], snapshot: Callable[[Query], bytes] = Query.snapshot
    ) -> RowTable:
        """For a study with [privacy]."""
        if self.file:
            return read_by_row(self.file, site, columns, self.reading)
        with naming(site, QUERY):
            return read_query_by_row(snapshot(self._query()), site, columns, self.reading)

    def _query(self) -> Query:
        """Its files are read each time, so that a password can change while the site runs."""
        assert self.url is not None
        try:
            sql = read_text(self.query_file) if self.query_file else self.query
        except InputError as error:
            raise InputError("`query_file` cannot be read.", str(error)) from None
        return Query.of(self.url.get_secret_value(), sql, self._password(), self._folder)

    def _password(self) -> str | None:
        if self.password_env and not os.environ.get(self.password_env):
            raise InputError("the variable that `password_env` names is not set. Set it where fedinla is started.")
        try:
            return read_text(self.password_file).rstrip("\n") if self.password_file else os.getenv(self.password_env)
        except InputError:
            raise InputError("`password_file` cannot be read as text. Check its path and its permissions.") from None

    @model_validator(mode="before")
    @classmethod
    def _gather_reading(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            raise ValueError('Write a table, such as [data.NAME] with file = "rows.csv"')
        own = [key for key in cls.model_fields if key != "reading"]
        try:
            reading = settings_from({key: keys[key] for key in keys if key not in own}, own)
        except InputError as error:
            raise ValueError(str(error)) from None
        if "://" in str(keys.get("file")):
            raise ValueError("`file` takes a path. For a database, write `url` and `query`")
        if ("file" in keys) == ("url" in keys):
            raise ValueError("Give either `file`, or `url` with a query")
        kind, others = ("file", _OF_DATABASES) if "file" in keys else ("query", _OF_FILES)
        if stray := [key for key in others if key in keys]:
            raise ValueError(f"`{stray[0]}` does not apply to a {kind}. Remove it")
        return {key: keys[key] for key in keys if key in own} | {"reading": reading}

    @model_validator(mode="after")
    def _one_of_each(self, info: ValidationInfo) -> Self:
        if self.url is not None and bool(self.query) == bool(self.query_file):
            raise ValueError("Give either `query` or `query_file`")
        if self.password_env and self.password_file:
            raise ValueError("Give `password_env` or `password_file`, not both")
        self._folder = beside_file(Path(), info)
        return self
