"""A site's own settings for one data file: north.csv has north.fedinla.toml beside it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal

from fedinla.errors import InputError, suggest
from fedinla.labels import canonical_label
from fedinla.textfiles import read_toml

FORMAT = 1  # an added key needs no new format, since an unknown key is an error
SUFFIX = ".fedinla.toml"
_NEAR_SUFFIX = r"[._ -]fedinla(\.toml)+(\.txt)?"
Code = str | int | float


@dataclass(frozen=True)
class Settings:
    """Empty and zero mean "work it out". A plain dataclass, so that pydantic is imported only if there is a file."""

    format: int = FORMAT
    encoding: str = ""
    separator: str = ""
    decimal: Literal["", ".", ","] = ""
    thousands: Literal["", ".", ",", " ", "'"] = ""
    date_order: Literal["", "dmy", "mdy"] = ""
    sheet: str = ""
    header_line: int = 0
    last_line: int = 0
    skip_lines: list[int] = field(default_factory=list)
    missing: list[Code] | dict[str, list[Code]] = field(default_factory=list)
    codes: list[str] = field(default_factory=list)
    confirmed: list[str] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)
    labels: dict[str, dict[str, Code]] = field(default_factory=dict)
    # Not a key: the name of the settings file, for remedies. A data frame has none.
    file: str = field(default="", repr=False)

    @property
    def decimal_mark(self) -> str:
        return self.decimal or {",": ".", ".": ","}.get(self.thousands, "")

    def advise(self, action: str) -> str:
        """A remedy's last clause: `action` in the settings file, or what the owner of a data frame does instead."""
        beside = " beside the data" * self.file.endswith(SUFFIX)
        return f"{action} in {self.file}{beside}" if self.file else "change the data frame"

    @property
    def is_empty(self) -> bool:
        return self == Settings(file=self.file)


def data_stem(data: Path) -> str:
    """north, for north.csv and for north.csv.gz."""
    packed = re.fullmatch(r"(.+)\.[a-z][a-z0-9]{2,7}\.(gz|zip)", data.name, re.IGNORECASE)
    return packed[1] if packed else data.stem


def is_settings_file(path: Path) -> bool:
    """Also under a near name, which reading its data then reports."""
    return bool(re.fullmatch(f".+{_NEAR_SUFFIX}", path.name, re.IGNORECASE))


def read_settings(data: Path, given: Settings | None = None) -> Settings:
    """Those beside the file, or those `given` in site.toml."""
    path = data.with_name(data_stem(data) + SUFFIX)
    if not path.exists():
        _check_misnamed(data, path.name)
        return given if given and given.file else Settings(file=path.name)
    if given and not given.is_empty:
        raise InputError(f"it has settings both in {path.name} and in {given.file}. Keep them in one place.")
    try:
        return replace(settings_from(read_toml(path)), file=path.name)
    except InputError as error:
        # The file quotes the site's headers and labels, so what is wrong with it stays at the site.
        raise InputError(f"its settings file {path.name} is not valid. Correct or remove it.", str(error)) from error


def _check_misnamed(data: Path, name: str) -> None:
    """Settings under a near name would be ignored, and their missing codes then read as values."""
    stems = "|".join(re.escape(canonical_label(stem)) for stem in (data_stem(data), data.stem, data.name))
    near = re.compile(rf"({stems})({_NEAR_SUFFIX}|[._ -]fedinla(\.txt)?)", re.IGNORECASE)
    with suppress(OSError):  # a folder that cannot be listed may still let its files be read
        for other in sorted(data.parent.iterdir()):
            if near.fullmatch(canonical_label(other.name)):
                raise InputError(f"its settings file was saved as {other.name}. Rename it to {name}.")


def settings_from(content: dict[str, Any], other_keys: Sequence[str] = ()) -> Settings:
    """`other_keys` may stand in the same table, and so are offered for a misspelt key."""
    from pydantic import TypeAdapter, ValidationError

    if content.get("format", FORMAT) != FORMAT:
        raise InputError(f"It has format {content['format']!r}, and this fedinla reads {FORMAT}. Upgrade fedinla.")
    keys = [*other_keys, *(key.name for key in fields(Settings) if key.repr)]
    for key in content:
        if key not in keys:
            raise InputError(f"'{key}' is not a setting.{suggest(key, keys)} The settings are {', '.join(keys)}.")
    try:
        settings = TypeAdapter(Settings).validate_python(content)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{first['loc'][0]}: {first['msg']}, not {first['input']!r}.") from error
    _check_values(settings)
    return settings


def _check_values(settings: Settings) -> None:
    try:
        "a".encode(settings.encoding or "utf-8")
    except (LookupError, ValueError) as error:
        raise InputError(f"'{settings.encoding}' is not an encoding. Examples: utf-8, cp1250, cp1251.") from error
    if len(settings.separator) > 1 or settings.separator in ('"', "\n", "\r"):
        raise InputError('separator must be one character, such as ";", or "\\t" for a tab.')
    if settings.decimal and settings.decimal == settings.thousands:
        raise InputError("decimal and thousands must differ.")
    if min(settings.header_line, settings.last_line) < 0 or 0 < settings.last_line <= settings.header_line:
        raise InputError("header_line and last_line count from 1, and last_line comes after header_line.")
    # TOML files a key under the last section above it, where a setting would be silently ignored.
    for section in (set(settings.columns), *map(set, settings.labels.values())):
        for key in section & {
            "decimal",
            "thousands",
            "encoding",
            "separator",
            "header_line",
            "last_line",
            "date_order",
        }:
            raise InputError(f"The setting {key} stands under a section. Move it above the first section.")
