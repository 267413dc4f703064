"""Builds a mesh over a public region: equilateral triangles on it, and ones twice as wide in a margin around it."""

import numpy as np
import shapely
from scipy.spatial import Delaunay

from fedinla.errors import InputError
from fedinla.geometry.maps import Shape
from fedinla.geometry.mesh import Mesh

_MOST_LATTICE_POINTS = 2_000_000
_ROW_HEIGHT = np.sqrt(3) / 2
_REACH = 1.02  # an edge, and a little for the polygons that stand for a buffer's arcs


def build_mesh(region: Shape, max_edge: float, margin: float, unit: str = "") -> Mesh:
    """Covers all within `margin` of `region`. No triangle that meets the region has an edge above `max_edge`."""
    low, high = np.reshape(region.bounds, (2, 2))
    width, height = ((float(side) / 2 + margin) / max_edge + 4 for side in high - low)
    if 4 * width * height / _ROW_HEIGHT > _MOST_LATTICE_POINTS:
        raise InputError(
            f"max_edge = {max_edge:g} is too short for a region of {high[0] - low[0]:g} by {high[1] - low[1]:g} with "
            f"a margin of {margin:g}. Raise it; it is in the units of the coordinates{unit and f' ({unit})'}."
        )
    # In units of an edge, ties in the triangulation fall the same way whatever the units of the coordinates.
    centre = (low + high) / 2
    inner = shapely.transform(region, lambda points: (points - centre) / max_edge)
    outer = inner.buffer(margin / max_edge * _REACH + 1e-6)
    rows, columns = int(height / _ROW_HEIGHT), int(width)
    row, column = np.mgrid[-rows : rows + 1, -columns : columns + 1].reshape(2, -1)
    points = np.column_stack([column + row % 2 / 2, row * _ROW_HEIGHT])
    fine = shapely.intersects_xy(inner.buffer(_REACH), points)
    coarse = (row % 2 == 0) & ((column + row // 2) % 2 == 0) & shapely.intersects_xy(outer.buffer(2 * _REACH), points)
    points = points[fine | coarse]
    triangles = Delaunay(points).simplices
    shapely.prepare(outer)
    triangles = triangles[shapely.intersects(outer, shapely.polygons(points[triangles]))]
    used, renumbered = np.unique(triangles, return_inverse=True)
    return Mesh(centre + max_edge * points[used], renumbered.reshape(-1, 3))
