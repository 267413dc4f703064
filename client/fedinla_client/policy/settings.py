"""The policy file."""

import sys
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictBool, ValidationError, field_validator

from fedinla.errors import InputError
from fedinla.local.disclosure import RowRules
from fedinla.study.validation import explain
from fedinla.textfiles import read_toml
from fedinla.wire.certificates import plain_fingerprint

FORMAT = 1
Approval = Literal["manual", "automatic", "unless_warned"]


class Budget(BaseModel):
    """All private studies of a data set together give (ε, δ), even if `colluding` other sites disclose their noise."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    epsilon: float = Field(gt=0, le=10_000, strict=True)
    delta: float = Field(ge=1e-30, le=0.01, strict=True)
    colluding: int = Field(default=1, ge=0, strict=True)


class Policy(RowRules):
    """docs/privacy.md explains each key.

    aggregates: the data sets that hold published aggregates, to which the `RowRules` do not apply; or all, or none.
    columns:    the only columns that a study may read. By default, any.
    person:     the column that tells people apart, in all data sets or in each by name; false if a row is a person.
    peers:      the fingerprint of each other site's key.
    budget:     by data set. One that has a budget serves only studies with [privacy], to which no `RowRules` apply.
    """

    format: int = Field(default=FORMAT, ge=1, strict=True)
    approval: Approval = "manual"
    rules_apply_to: Literal["site", "total"] = "site"
    aggregates: bool | tuple[str, ...] = False
    columns: tuple[str, ...] | None = None
    person: str | dict[str, str | Literal[False]] | None = None
    min_sites: int = Field(default=3, ge=1, strict=True)
    require_secure_aggregation: StrictBool = True
    allow_own_answers: StrictBool = False
    peers: dict[str, str] = Field(default_factory=dict)
    budget: dict[str, Budget] = Field(default_factory=dict)
    max_rounds: int = Field(default=1_000, ge=1, strict=True)
    max_points: int = Field(default=20_000, ge=1, strict=True)

    @classmethod
    def unrestricted(cls) -> Self:
        """For a rehearsal in which one person holds every file."""
        return cls(
            approval="automatic",
            aggregates=True,
            min_sites=1,
            require_secure_aggregation=False,
            allow_own_answers=True,
            max_rounds=sys.maxsize,
            max_points=sys.maxsize,
        )

    def checks_rows_of(self, dataset: str) -> bool:
        return not self.aggregates if isinstance(self.aggregates, bool) else dataset not in self.aggregates

    def person_in(self, dataset: str) -> str:
        """The column that the rules need beside the study's own. Empty if they count rows."""
        column = self.person.get(dataset) if isinstance(self.person, dict) else self.person
        return column if column and self.checks_rows_of(dataset) else ""

    def omits_person_in(self, dataset: str) -> bool:
        return isinstance(self.person, dict) and dataset not in self.person and self.checks_rows_of(dataset)

    @property
    def budgeted(self) -> str:
        """The data set for which a file without a name stands: the first that has a budget, if any."""
        return next(iter(self.budget), "")

    @field_validator("person", mode="before")
    @classmethod
    def _column_or_table(cls, value: Any) -> Any:
        columns = [each for each in value.values() if each is not False] if isinstance(value, dict) else [value]
        if value is not None and not all(isinstance(each, str) and each.strip() for each in columns):
            raise ValueError("Write a column's name, or a table with a column's name or false for each data set")
        return value

    @field_validator("aggregates", mode="before")
    @classmethod
    def _all_none_or_names(cls, value: Any) -> Any:
        is_names = isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)
        if not is_names and not isinstance(value, bool):
            raise ValueError("Write true, false or a list of data set names")
        return value

    @field_validator("peers")
    @classmethod
    def _fingerprints(cls, peers: dict[str, str]) -> dict[str, str]:
        plain = {site: plain_fingerprint(text) for site, text in peers.items()}
        for site, text in plain.items():
            if not text:
                raise ValueError(f"The fingerprint of '{site}' must be 64 hexadecimal digits")
        return plain


def check_format(keys: dict[str, Any], newest: int, path: str | Path) -> None:
    if isinstance(keys.get("format"), int) and keys["format"] > newest:
        raise InputError(
            f"{path} has format {keys['format']}, which is newer than this version reads. Upgrade fedinla."
        )


def read_policy(path: str | Path, approval: Approval = "manual") -> Policy:
    """`approval` applies if the file names none. An unknown key is an error, since a misspelt rule protects nobody."""
    keys = read_toml(path)
    check_format(keys, FORMAT, path)
    try:
        return Policy.model_validate({"approval": approval} | keys)
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error, Policy)}") from None
