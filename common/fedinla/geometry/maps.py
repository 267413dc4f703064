"""The polygons of a map: which areas touch, and their outlines."""

import json
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import shapely
from shapely.geometry import shape
from shapely.geometry.polygon import orient

from fedinla.errors import InputError, suggest
from fedinla.geometry.layers import SUFFIXES, Layer, read_layer
from fedinla.geometry.text import read_text

Shape: TypeAlias = Any  # a shapely geometry; shapely ships no types

# Both are shares of the map's diagonal.
_SNAP = 1e-7  # a gap this narrow is rounding, not water
_DETAIL = 2e-4  # outlines are only drawn, and travel to every site


def read_areas(path: Path, key: str, snap: float = 0.0, layer: str = "") -> dict[str, Any]:
    """The fields of a GraphContent. Areas that share a point, or come within `snap`, are neighbours."""
    features = read_map(path, layer).features
    labels = [_label(path, number, feature, key) for number, feature in enumerate(features, 1)]
    areas = polygons_of(path, features)
    left, bottom, right, top = shapely.total_bounds(areas)
    extent = np.hypot(right - left, top - bottom)
    neighbours: list[list[int]] = [[] for _ in areas]
    for one, other in shapely.STRtree(areas).query(areas, "dwithin", max(snap, _SNAP * extent)).T.tolist():
        if one < other:
            neighbours[one].append(other + 1)
            neighbours[other].append(one + 1)
    outlines = [_rings(area.simplify(_DETAIL * extent)) for area in areas]
    return {"labels": labels, "neighbours": [sorted(listed) for listed in neighbours], "outlines": outlines}


def read_map(path: Path, layer: str = "") -> Layer:
    """GeoJSON, unless the name says that it is a shapefile, a GeoPackage or a zip archive of those."""
    if path.suffix.lower() in SUFFIXES:
        return read_layer(path, layer)
    if layer:
        raise InputError(f"Only a GeoPackage or a zip archive has layers, and {path} is neither. Remove `layer`.")
    try:
        document = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not GeoJSON: {error}. Export the map as GeoJSON.") from None
    features = document.get("features", [document]) if isinstance(document, dict) else []
    if not isinstance(features, list) or not features or not all(isinstance(feature, dict) for feature in features):
        raise InputError(f"{path} holds no features. Export the map as a GeoJSON FeatureCollection of polygons.")
    match document.get("crs"):
        # The names of longitude and latitude are passed over, so that such a file needs no extra.
        case {"properties": {"name": str(name)}} if not name.endswith(("CRS84", ":4326")):
            return Layer(features, name)
    return Layer(features, "")


def polygons_of(path: Path, features: list[dict[str, Any]]) -> list[Shape]:
    return [_polygon(path, number, feature) for number, feature in enumerate(features, 1)]


def _label(path: Path, number: int, feature: dict[str, Any], key: str) -> str:
    properties = feature["properties"] if isinstance(feature.get("properties"), dict) else {}
    value = properties.get(key, feature.get("id") if key == "id" else None)
    if not isinstance(value, str | int | float) or not str(value).strip():
        others = [name for name in properties if name != key]
        listed = f" It has: {', '.join(others[:20])}." if others else ""
        remedy = suggest(key, others) or f" Set `id` to a property that names every area.{listed}"
        raise InputError(f"Feature {number} of {path} has no property '{key}'.{remedy}")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _polygon(path: Path, number: int, feature: dict[str, Any]) -> Shape:
    problem = InputError(f"Feature {number} of {path} is not a polygon with an area. Repair or remove it.")
    try:
        geometry = shapely.force_2d(shape(feature.get("geometry", feature)))
        # A repair can return a collection of multi-polygons and stray lines.
        parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(geometry)))
    except (shapely.errors.ShapelyError, AttributeError, LookupError, TypeError, ValueError):
        raise problem from None
    polygons = [part for part in parts if part.area > 0]
    if not polygons:
        raise problem
    return shapely.MultiPolygon(polygons)


def _rings(area: Shape) -> list[list[list[float]]]:
    rings = shapely.get_rings([orient(polygon) for polygon in shapely.get_parts(area)])
    return [shapely.get_coordinates(ring).tolist() for ring in rings]
