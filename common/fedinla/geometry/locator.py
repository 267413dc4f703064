"""Finds the triangle under each point, through a grid whose cells list the triangles that may reach them."""

import numpy as np

from fedinla.arrays import Floats, Ints

_TOLERANCE = 1e-7  # on a barycentric weight, so that a point on the boundary survives rounding
_PAIRS_PER_TRIANGLE = 64
_POINTS_AT_ONCE = 1 << 15


class Locator:
    def __init__(self, corners: Floats) -> None:
        """`corners` is (t, 3, 2)."""
        self._origins = corners[:, 0]
        self._inverses = np.linalg.inv((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))
        padding = 2 * _TOLERANCE * np.ptp(corners, axis=1)
        low, high = corners.min(axis=1) - padding, corners.max(axis=1) + padding
        self._low, self._high = low.min(axis=0), high.max(axis=0)
        self._side = 2 * int(np.sqrt(len(corners)))
        while True:
            # Cuts at quantiles follow a graded mesh. Long thin triangles reach many cells, and get a coarser grid.
            self._cuts = np.quantile(corners.mean(axis=1), np.arange(1, self._side) / self._side, axis=0).T
            first = self._cells(low)
            spans = self._cells(high) - first + 1
            counts = spans.prod(axis=0)
            if counts.sum() <= _PAIRS_PER_TRIANGLE * len(corners):
                break
            self._side //= 2
        triangles = np.repeat(np.arange(len(corners)), counts)
        within = np.arange(len(triangles)) - np.repeat(np.cumsum(counts) - counts, counts)
        column, row = first[:, triangles] + np.divmod(within, spans[1, triangles])
        cells = column * self._side + row
        self._candidates = triangles[np.argsort(cells, kind="stable")]
        self._starts = np.append(0, np.cumsum(np.bincount(cells, minlength=self._side**2)))

    def find(self, points: Floats) -> tuple[Ints, Floats]:
        """The triangle (m,) of each point, or −1, and its barycentric weights (m, 3)."""
        found, weights = np.full(len(points), -1), np.zeros((len(points), 3))
        for start in range(0, len(points), _POINTS_AT_ONCE):
            piece = slice(start, start + _POINTS_AT_ONCE)
            self._search(points[piece], found[piece], weights[piece])
        np.maximum(weights, 0, out=weights)
        weights /= np.where(found >= 0, weights.sum(axis=1), 1)[:, None]
        return found, weights

    def _cells(self, points: Floats) -> Ints:
        return np.array([np.searchsorted(cuts, values) for cuts, values in zip(self._cuts, points.T, strict=True)])

    def _search(self, points: Floats, found: Ints, weights: Floats) -> None:
        column, row = self._cells(points)
        cells = column * self._side + row
        position, end = self._starts[cells], self._starts[cells + 1]
        waiting = np.flatnonzero((position < end) & ((points >= self._low) & (points <= self._high)).all(axis=1))
        while len(waiting):
            triangles = self._candidates[position[waiting]]
            x, y = (points.take(waiting, axis=0) - self._origins.take(triangles, axis=0)).T
            inverse = self._inverses.take(triangles, axis=0)
            second, third = inverse[:, 0, 0] * x + inverse[:, 0, 1] * y, inverse[:, 1, 0] * x + inverse[:, 1, 1] * y
            trial = np.array([1 - second - third, second, third])
            hit = trial.min(axis=0) >= -_TOLERANCE
            found[waiting[hit]], weights[waiting[hit]] = triangles[hit], trial[:, hit].T
            position[waiting] += 1
            waiting = waiting[~hit & (position[waiting] < end[waiting])]
