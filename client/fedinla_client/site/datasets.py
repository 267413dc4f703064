"""A data set that a site offers: where its rows are, and how they are read."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from pydantic import SkipValidation, model_validator

from fedinla.errors import InputError
from fedinla.tables import Table, read_table
from fedinla.tables.settings import Settings, settings_from
from fedinla_client.site.sections import Section, SitePath


class DataSet(Section):
    """[data.NAME] in site.toml. `reading` gathers the keys that a settings file beside the data could have."""

    file: SitePath
    reading: SkipValidation[Settings] = Settings()

    def described_in(self, table: str) -> Self:
        """Remedies then point there."""
        return self.model_copy(update={"reading": replace(self.reading, file=table)})

    @property
    def place(self) -> str:
        """For the steward."""
        return str(self.file)

    def is_file(self, path: Path) -> bool:
        return self.file.resolve() == path.resolve()

    def check_usable(self, name: str) -> None:
        if not self.file.is_file():
            raise InputError(f"{self.file}, given for the data set '{name}', is not a file. Check the path.")

    def read(self, site: str, columns: Collection[str]) -> Table:
        return read_table(self.file, site, columns, self.reading)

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
        return {key: keys[key] for key in keys if key in own} | {"reading": reading}
