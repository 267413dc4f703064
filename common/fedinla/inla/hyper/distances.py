"""Distances between points, for the interpolants over θ."""

from collections.abc import Iterator

import numpy as np

from fedinla.arrays import Floats


def squared_distances(first: Floats, second: Floats) -> Floats:
    """(m, n) from (m, d) and (n, d), as one matrix product."""
    return next(squared_distances_in_blocks(first, second, len(first) + 1))


def squared_distances_in_blocks(first: Floats, second: Floats, rows: int) -> Iterator[Floats]:
    left = np.column_stack([-2 * first, (first**2).sum(axis=1), np.ones(len(first))])
    right = np.vstack([second.T, np.ones(len(second)), (second**2).sum(axis=1)])
    for start in range(0, max(len(left), 1), rows):
        squares = left[start : start + rows] @ right
        yield np.abs(squares, out=squares)
