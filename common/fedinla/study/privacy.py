"""The keys under [privacy]."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, field_validator, model_validator

from fedinla.errors import InputError
from fedinla.labels import canonical_label
from fedinla.textfiles import read_text


class Sizes(BaseModel):
    """The analyst's guesses, from which `fedinla check` tells the cost in width. No estimate uses them."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    rows: int | None = Field(None, ge=1, description="At all sites together.")
    sites: int = Field(3, ge=1, description="How many sites take part.")
    mean: FiniteFloat | None = Field(None, description="Of the response; for a binary one, the share of events.")
    sd: FiniteFloat | None = Field(None, gt=0, description="Of a Gaussian response around its prediction.")


class Privacy(BaseModel):
    # The limits keep the noise within the integers that masks can carry.
    model_config = ConfigDict(extra="forbid", frozen=True)

    epsilon: float = Field(ge=0.01, le=100, description="The study's whole privacy loss.")
    delta: float = Field(ge=1e-30, le=0.01, description="Choose it well below one over the number of people.")
    person: str | None = Field(None, min_length=1, description="Column that tells people apart. Else a row is one.")
    most_rows: int = Field(1, ge=1, le=1000, strict=True, description="How many of a person's rows count.")
    colluding: int = Field(1, ge=0, strict=True, description="How many sites may tell the coordinator their noise.")
    areas: dict[str, tuple[str, ...]] | None = Field(
        None, description="For a map: a public CSV file with each area's expected count."
    )
    sizes: Sizes = Sizes()

    @field_validator("areas", mode="before")
    @classmethod
    def _cells_as_labels(cls, table: Any) -> Any:
        if not isinstance(table, Mapping) or not all(isinstance(each, list | tuple) for each in table.values()):
            return table
        return {name: tuple(map(canonical_label, cells)) for name, cells in table.items()}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.most_rows > 1 and not self.person:
            raise ValueError('`most_rows` limits the rows of one person. Add person = "COLUMN"')
        lengths = {len(cells) for cells in (self.areas or {}).values()}
        if self.areas is not None and (len(lengths) != 1 or 0 in lengths):
            raise ValueError("`areas` needs a row for each area, with a cell in every column")
        return self

    @property
    def unit(self) -> str:
        """What the guarantee hides, in words."""
        return f"one person's rows at one site (by '{self.person}')" if self.person else "one row"


def inline_areas(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The raw [privacy] table, with the content of `areas` in place of its path."""
    if not isinstance(path := table.get("areas"), str | Path):
        return dict(table)
    try:
        header, *rows = filter(None, csv.reader(read_text(folder / path).splitlines(), skipinitialspace=True))
        columns = zip(map(canonical_label, header), zip(*rows, strict=True), strict=True)
        return {**table, "areas": dict(columns)}
    except (ValueError, csv.Error):
        raise InputError(
            f"[privacy] areas: {path} must have a header and a row for each area, with commas between the cells."
        ) from None
    except InputError as error:
        raise InputError(f"[privacy] areas: {error.message}") from None
