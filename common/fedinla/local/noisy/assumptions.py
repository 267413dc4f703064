"""Where a site can see that its table may not be what the guarantee assumes. It only informs the site's own staff."""

import re
from collections.abc import Sequence

import numpy as np

from fedinla.arrays import Bools
from fedinla.labels import loose_label
from fedinla.tables.by_row import RowTable

# With more, a sum of rows that each reach ROW_BOUND could be clamped to a masked number's limit, and lose its noise.
MOST_ROWS = 29_999_999
_UNCOVERED = "which the guarantee does not cover"
_RUNS = re.compile(r"[^\W\d_]+|\d+")


def unmet_assumptions(table: RowTable, person: str | None, is_used: Bools, most: int = MOST_ROWS) -> dict[str, Bools]:
    """The rows that are concerned, by words that follow their number."""
    is_beyond = np.zeros(len(table), dtype=bool)
    is_beyond[np.flatnonzero(is_used)[most:]] = True
    found = {
        f"with part of a cell that holds a line break, {_UNCOVERED} (remove the break or the column)": table.continued,
        f"beyond the first {most:,}, {_UNCOVERED} (divide the rows among several sites)": is_beyond,
    }
    return found | (_spellings(table, person) if person else {})


def _spellings(table: RowTable, person: str) -> dict[str, Bools]:
    spelt = table.read_spellings(person)
    identifiers = [loose_label(name) for name in spelt.names]
    merged = _shares(spelt.names, identifiers)
    apart = _shares(identifiers, [_without_punctuation(each) for each in identifiers])
    return {
        f"with '{person}' in spellings that count as one person (if they are two, give each an identifier that "
        "differs in more than letter case or leading zeros)": merged[spelt.codes],
        f"with '{person}' in spellings that count as two people (if they are one, the guarantee is weaker for that "
        "person, so spell them alike)": apart[spelt.codes],
    }


def _shares(names: Sequence[str], keys: Sequence[str]) -> Bools:
    """Whether each name has the key of a different name, and then False for a gap."""
    one_name = dict(zip(keys, names, strict=True))
    shared = {key for key, name in zip(keys, names, strict=True) if one_name[key] != name}
    return np.array([*(key in shared for key in keys), False])


def _without_punctuation(identifier: str) -> str:
    """Equal for p-012, p 12 and p12, but not for 1-23 and 12-3."""
    return " ".join(run.lstrip("0") or "0" for run in _RUNS.findall(identifier))
