"""Labels of levels and groups, spelt so that every site agrees."""

import re
import unicodedata
from collections.abc import Iterable

from fedinla.errors import InputError


def canonical_label(value: object) -> str:
    return re.sub(r"^(-?\d+)\.0*$", r"\1", unicodedata.normalize("NFC", str(value)).strip())


def sort_labels(labels: Iterable[str]) -> tuple[str, ...]:
    ordered = sorted(set(labels))
    try:
        return tuple(sorted(ordered, key=float))
    except ValueError:
        return tuple(ordered)


def check_distinct(column: str, labels: Iterable[str]) -> None:
    distinct = set(labels)
    if len({label.casefold() for label in distinct}) < len(distinct):
        raise InputError(f"Column '{column}' has labels that differ only in case. Declare its levels under [factors].")
