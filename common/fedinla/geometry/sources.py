"""Turns what a study file writes for `graph` or `mesh` into content. Content passes through unchanged."""

import math
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from fedinla.errors import InputError, suggest
from fedinla.geometry.content import MOST_NODES, Content, GraphContent, MeshContent
from fedinla.geometry.projection import in_km
from fedinla.geometry.text import read_graph, read_numbers

_GRAPH_FORMS = 'Write graph = "areas.graph" or graph = { map = "areas.shp", id = "property" }.'
_MESH_FORMS = (
    'Write mesh = { vertices = "v.csv", triangles = "t.csv" }, { box = [x0, y0, x1, y1], max_edge = ... } '
    'or { boundary = "region.geojson", max_edge = ... }.'
)
_DEFAULT_MARGIN = 0.2  # of the region's diagonal


def inline_graph(source: object, base: Path) -> object:
    if isinstance(source, GraphContent) or (isinstance(source, dict) and "neighbours" in source):
        return source
    if isinstance(source, dict):
        from fedinla.geometry.maps import read_areas

        key = "geojson" if "geojson" in source else "map"
        _check_keys(source, {key, "id"}, {"snap", "layer"}, _GRAPH_FORMS)
        path, snap = _path(source[key], base, _GRAPH_FORMS), source.get("snap", 0.0)
        if not (_is_number(snap) and snap >= 0):
            raise InputError("`snap` must be one number of 0 or more, in the units of the map's coordinates.")
        return _checked(
            GraphContent, read_areas(path, str(source["id"]), snap, str(source.get("layer", ""))), str(path)
        )
    path = _path(source, base, _GRAPH_FORMS)
    if path.suffix.lower() in (".shp", ".gpkg", ".zip"):
        raise InputError(f"{path} is a map, whose areas need the property that names them. {_GRAPH_FORMS}")
    neighbours = read_graph(path)
    labels = [str(number + 1) for number in range(len(neighbours))]
    return _checked(GraphContent, {"labels": labels, "neighbours": neighbours}, str(path))


def inline_mesh(source: object, base: Path, degrees: bool = False) -> object:
    """With `degrees`, what it gives in longitude and latitude becomes km, and the content has the centre."""
    if isinstance(source, MeshContent):
        return source
    if not isinstance(source, dict):
        raise InputError(f"`mesh` must be a table. {_MESH_FORMS}")
    if source.keys() & {"box", "boundary", "max_edge"}:
        return _built_mesh(source, base, degrees)
    is_content = all(isinstance(source.get(key), list | tuple) for key in ("vertices", "triangles"))
    _check_keys(source, {"vertices", "triangles"}, {"centre"} if is_content else set(), _MESH_FORMS)
    content = source if is_content else _read_mesh(source, base)
    if not degrees or content.get("centre"):
        return content
    vertices, centre = in_km(np.array(_checked(MeshContent, content, "The lists")["vertices"], dtype=float))
    return content | {"vertices": vertices.tolist(), "centre": centre}


def _read_mesh(source: dict[str, Any], base: Path) -> dict[str, Any]:
    vertices, triangles = (_path(source[key], base, _MESH_FORMS) for key in ("vertices", "triangles"))
    corners = read_numbers(triangles, 3)
    if (corners % 1).any() or (abs(corners) > MOST_NODES).any():
        raise InputError(f"{triangles} must hold the numbers of vertices, counted from 1.")
    content = {"vertices": read_numbers(vertices, 2).tolist(), "triangles": corners.astype(int).tolist()}
    return _checked(MeshContent, content, f"{vertices} and {triangles}")


def _built_mesh(source: dict[str, Any], base: Path, degrees: bool) -> dict[str, Any]:
    import shapely

    from fedinla.geometry.meshing import build_mesh
    from fedinla.geometry.regions import densified, projected, read_region

    if "box" in source:
        _check_keys(source, {"box", "max_edge"}, {"margin"}, _MESH_FORMS)
        box = source["box"]
        numeric = isinstance(box, list | tuple) and len(box) == 4 and all(map(_is_number, box))
        if not numeric or box[0] >= box[2] or box[1] >= box[3]:
            raise InputError("`box` must be four numbers [x0, y0, x1, y1], with x0 < x1 and y0 < y1.")
        region, unit = densified(shapely.box(*box)) if degrees else shapely.box(*box), ""
    else:
        _check_keys(source, {"boundary", "max_edge"}, {"margin", "layer"}, _MESH_FORMS)
        region, unit = read_region(_path(source["boundary"], base, _MESH_FORMS), str(source.get("layer", "")), degrees)
    content: dict[str, Any] = {}
    if degrees:
        region, content["centre"] = projected(region)
    max_edge = source["max_edge"]
    margin = source.get("margin", _DEFAULT_MARGIN * math.dist(region.bounds[:2], region.bounds[2:]))
    if not (_is_number(max_edge) and _is_number(margin) and max_edge > 0 and margin >= 0):
        raise InputError("`max_edge` must be one number above 0 and `margin` one of 0 or more, in coordinate units.")
    mesh = build_mesh(region, max_edge, margin, "km" if degrees else unit)
    return content | {"vertices": mesh.vertices.tolist(), "triangles": (mesh.triangles + 1).tolist()}


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _path(value: object, base: Path, forms: str) -> Path:
    if not isinstance(value, str | PathLike):
        raise InputError(f"A file name is expected. {forms}")
    return base / fspath(value).replace("\\", "/")


def _check_keys(table: dict[str, Any], required: set[str], optional: set[str], forms: str) -> None:
    if unknown := sorted(table.keys() - required - optional):
        raise InputError(f"'{unknown[0]}' does not belong here.{suggest(unknown[0], required | optional)} {forms}")
    if missing := sorted(required - table.keys()):
        raise InputError(f"'{missing[0]}' is missing. {forms}")


def _checked(kind: type[Content], content: dict[str, Any], files: str) -> dict[str, Any]:
    """Checked here as well as in the study, because only here are the files' names known."""
    try:
        kind.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{files}: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from None
    return content
