"""A study's keys as its author typed them, made ready for validation."""

import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from fedinla.errors import InputError
from fedinla.study.effects import inline_files
from fedinla.study.privacy import inline_areas


def prepared(keys: Mapping[str, Any], folder: Path, fields: Collection[str]) -> Mapping[str, Any]:
    """With the content of the files that they name, relative to `folder`. `fields` are the study's own keys."""
    keys = _composed(keys)
    _check_placement(keys, fields)
    if keys.get("robust") is False and (implying := [key for key in ("weights", "cluster") if keys.get(key)]):
        raise InputError(f"With '{implying[0]}' only robust intervals are valid. Remove robust = false.")
    effects = keys.get("effects")
    if isinstance(effects, Mapping):
        inlined = {
            name: inline_files(name, dict(table), folder) if isinstance(table, Mapping) else table
            for name, table in effects.items()
        }
        keys = {**keys, "effects": inlined}
    if isinstance(keys.get("privacy"), Mapping):
        keys = {**keys, "privacy": inline_areas(keys["privacy"], folder)}
    return keys


def _composed(keys: Mapping[str, Any]) -> dict[str, Any]:
    """With accents composed in names, as they are in the formula and in the files' headers."""
    return {
        unicodedata.normalize("NFC", name) if isinstance(name, str) else name: (
            _composed(value) if isinstance(value, Mapping) else value
        )
        for name, value in keys.items()
    }


def _check_placement(keys: Mapping[str, Any], fields: Collection[str]) -> None:
    """In TOML, a key typed at the end of the file belongs to the last section."""
    for section in ("factors", "priors"):
        table = keys.get(section)
        for name, value in table.items() if isinstance(table, Mapping) else ():
            if name in fields and isinstance(value, str) and (name == "formula" or "(" not in value):
                raise InputError(f"The key '{name}' stands under [{section}]. Move it above the first section.")
