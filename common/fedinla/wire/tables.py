"""Lists of members and studies, for a terminal."""

from collections.abc import Mapping, Sequence

from fedinla.wire.limits import printable


def aligned(rows: Sequence[Mapping[str, object]]) -> str:
    """Left-aligned columns under the first row's keys. Empty without rows."""
    if not rows:
        return ""
    lines = [[key.upper() for key in rows[0]], *([_cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _cell(value: object) -> str:
    if value is None or isinstance(value, bool):
        return {None: "-", True: "yes", False: "no"}[value]
    return printable(", ".join(value) if isinstance(value, list | tuple) else str(value)) or "-"
