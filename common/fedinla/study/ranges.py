"""The range of an expression, from the ranges of its columns, by interval arithmetic. It may be wider than need be."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from fedinla.study.constants import values_of
from fedinla.study.expression import ARITHMETIC, Expression

Range = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)


def range_of(node: Expression, columns: Mapping[str, Range]) -> Range:
    """Of the values that are defined. NA alone has the range (NaN, NaN)."""
    operator = node.operator
    if node.is_column:
        return columns.get(node.token, UNBOUNDED)
    if node.kind == "logical":
        return 0.0, 1.0
    if not node.arguments:
        return _spanning(value for value in values_of(node) if not isinstance(value, str))
    if operator in ("as.numeric", "as.Date"):
        return range_of(node.named["x"], columns)
    if operator not in ARITHMETIC:  # ifelse, pmin and pmax choose among their arguments
        choices = [node.named["yes"], node.named["no"]] if operator == "ifelse" else node.positional
        ranges = [range_of(each, columns) for each in choices]
        if operator == "ifelse" or "na.rm" in node.named:
            return _spanning(end for each in ranges for end in each)
        lows, highs = zip(*ranges, strict=True)
        return (min(lows), min(highs)) if operator == "pmin" else (max(lows), max(highs))
    ranges = [range_of(each, columns) for each in node.arguments]
    if operator == "/" and ranges[1][0] <= 0 <= ranges[1][1]:
        return UNBOUNDED
    # Each function is monotone in each argument on either side of the points at which its domain may end.
    points = [[low, high, *(each for each in (-1.0, -0.0, 0.0) if low < each < high)] for low, high in ranges]
    with np.errstate(all="ignore"):
        return _spanning(ARITHMETIC[operator](*np.meshgrid(*points)).ravel().tolist())


def product_range(ranges: Iterable[Range]) -> Range:
    found = 1.0, 1.0
    for each in ranges:
        found = _spanning(a * b for a in found for b in each)
    return found


def _spanning(values: Iterable[float]) -> Range:
    defined = [value for value in values if not math.isnan(value)]
    return (min(defined), max(defined)) if defined else (math.nan, math.nan)
