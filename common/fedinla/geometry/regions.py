"""The region that a mesh is built over, in the units of the rows' coordinates or, for degrees, in km."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import shapely

from fedinla.arrays import Floats
from fedinla.errors import InputError
from fedinla.geometry.layers import NEEDS_EXTRA, SUFFIXES
from fedinla.geometry.maps import Shape, polygons_of, read_map
from fedinla.geometry.projection import MOST_STRETCH, in_km
from fedinla.geometry.text import read_numbers

if TYPE_CHECKING:
    from pyproj import CRS

_PIECES = 256  # of a line across the region, which a projection bends


def read_region(path: Path, layer: str, degrees: bool) -> tuple[Shape, str]:
    """A map's polygons, or the one whose corners a CSV file lists in order, and their unit if the file names it.

    With `degrees` it is in longitude and latitude, whatever system the map has.
    """
    if path.suffix.lower() not in (".geojson", ".json", *SUFFIXES) and not layer:
        corners = read_numbers(path, 2)
        if len(corners) < 3 or not shapely.Polygon(corners).is_valid:
            raise InputError(
                f"{path} must list three or more corners in order, along a boundary that does not cross itself."
            )
        return (densified(shapely.Polygon(corners)) if degrees else shapely.Polygon(corners)), ""
    features, crs = read_map(path, layer)
    region = shapely.union_all(polygons_of(path, features))
    if degrees:
        region = densified(region)
        return (_in_degrees(path, region, crs) if crs else region), ""
    # GeoJSON has always been taken as it stands, and its `crs` is often wrong.
    return region, _planar_unit(path, region, crs) if crs and path.suffix.lower() in SUFFIXES else ""


def densified(region: Shape) -> Shape:
    """With corners so close that a projection of the corners alone keeps the outline."""
    return shapely.segmentize(region, np.hypot(*np.ptp(np.reshape(region.bounds, (2, 2)), axis=0)) / _PIECES)


def projected(region: Shape) -> tuple[Shape, tuple[float, float]]:
    """A densified region in km, and the centre of its projection."""
    points, centre = in_km(shapely.get_coordinates(region))
    # Parts that the 180th meridian had cut now touch.
    parts = shapely.get_parts(shapely.set_coordinates(region, points))
    return shapely.union_all(shapely.make_valid(parts)), centre


def _in_degrees(path: Path, region: Shape, crs: str) -> Shape:
    system = _system(path, crs)
    if not (system.is_geographic or system.is_projected):
        return region
    from pyproj import Transformer

    transformer = Transformer.from_crs(system, "EPSG:4326", always_xy=True)

    def convert(points: Floats) -> Floats:
        converted = np.column_stack(transformer.transform(*points.T))
        if not np.isfinite(converted).all():
            raise InputError(f"The coordinates of {path} lie outside the system that it names, {system.name}.")
        return converted

    return shapely.transform(region, convert)


def _planar_unit(path: Path, region: Shape, crs: str) -> str:
    system = _system(path, crs)
    remedy = "For rows with longitude and latitude, add degrees = true to the effect, and give `max_edge` in km."
    if system.is_geographic:
        raise InputError(f"{path} is in longitude and latitude, but a field needs distances. {remedy}")
    if not system.is_projected:
        return ""
    from pyproj import Proj

    projection, middle = Proj(system), region.centroid
    factors = projection.get_factors(*projection(middle.x, middle.y, inverse=True))
    if MOST_STRETCH < (stretch := max(factors.tissot_semimajor, 1 / factors.tissot_semiminor)) < np.inf:
        raise InputError(
            f"{path} is in {system.name}, where distances here are wrong by a factor of {stretch:.1f}. Project the "
            f"map and the rows to a local system. {remedy}"
        )
    return str(system.axis_info[0].unit_name)


def _system(path: Path, crs: str) -> "CRS":
    try:
        from pyproj import CRS
        from pyproj.exceptions import CRSError
    except ImportError:
        raise InputError(f"Reading the coordinate system of {path} {NEEDS_EXTRA}") from None
    try:
        return CRS(crs)
    except CRSError:
        raise InputError(f"The coordinate system of {path} is unknown. Export the map in WGS 84.") from None
