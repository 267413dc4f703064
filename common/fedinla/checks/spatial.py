"""Maps whose areas are not linked, and meshes that cannot hold their field."""

import math
import re
from collections.abc import Iterator

import numpy as np

from fedinla.arrays import Floats
from fedinla.geometry.content import GraphContent, MeshContent
from fedinla.geometry.mesh import Mesh
from fedinla.geometry.projection import MOST_STRETCH, greatest_scale

_FEWEST_VERTICES = 16  # four by four
_FEWEST_EDGES_ACROSS = 3.0  # rows that span one edge still reach vertices this far apart
_FEWEST_EDGES_IN_RANGE = 2.0  # a true range of one edge is fitted as a little more
_LONGITUDE = re.compile(r"(?<![a-z])(lon|long|lng)(?![a-z])|longitud")
_LATITUDE = re.compile(r"(?<![a-z])lat(?![a-z])|latitud")
_PROJECTED = re.compile(r"easting|northing|utm|(?<![a-z])k?m(?![a-z])")
_FINER = "Lower `max_edge`, which is in the units of the coordinates, or give a finer mesh."


def of_graph(name: str, graph: GraphContent) -> Iterator[str]:
    areas, islands = len(graph.labels), sum(not listed for listed in graph.neighbours)
    problem = (
        f"No area of the map in [effects.{name}] has a neighbour, so the effect is independent and smooths nothing."
        if islands == areas
        else f"{islands:,} of the {areas:,} areas in [effects.{name}] are islands, which borrow from no neighbour."
        if 2 * islands > areas
        else ""
    )
    remedy = "Check the graph's links."
    if any(graph.outlines):
        from fedinla.geometry.gaps import thin_gaps

        gaps = thin_gaps(graph)
        remedy = "Areas are neighbours only where they touch. Give `graph` a `snap` distance, or use a .graph file."
        if gaps.extra_pieces > 1:
            problem = problem or (
                f"The map in [effects.{name}] falls into {gaps.pieces:,} islands or separate groups of areas, which "
                "are not smoothed together."
            )
            remedy = (
                "Thin gaps between the polygons keep them from being neighbours. To bridge the gaps, add "
                f"snap = {2 * gaps.widest:.2g} to `graph`."
            )
    if problem:
        yield f"{problem} {remedy}"


def of_mesh(name: str, mesh: MeshContent) -> Iterator[str]:
    if len(mesh.vertices) < _FEWEST_VERTICES:
        yield (
            f"The mesh of [effects.{name}] has only {len(mesh.vertices)} nodes: its triangles are about as large as "
            f"its region, or larger, so the field can show little more than a slope. {_FINER}"
        )


def of_coordinates(name: str, mesh: MeshContent, columns: tuple[str, str]) -> Iterator[str]:
    """Degrees are known by the columns' names, or else by a mesh that lies wholly where only they are likely to."""
    names = [re.sub(r"(?<=[a-z])(?=[A-Z])", "_", column).lower() for column in columns]
    order = [1, 0] if _LATITUDE.search(names[0]) or _LONGITUDE.search(names[1]) else [0, 1]
    if mesh.centre:
        yield from _of_projection(name, mesh, columns, swapped=order == [1, 0])
        return
    east, north = np.abs(mesh.vertices).T[order]
    latitude = float(north.mean())
    if east.mean() > 360 or latitude >= 90 or _stretch(latitude) < MOST_STRETCH or any(map(_PROJECTED.search, names)):
        return
    is_named = _LONGITUDE.search(names[order[0]]) or _LATITUDE.search(names[order[1]])
    if is_named or (east.max() <= 180 and north.max() < 90 and _stretch(north.min()) >= MOST_STRETCH):
        yield (
            f"'{columns[order[0]]}' and '{columns[order[1]]}' in [effects.{name}] look like longitude and latitude, "
            f"but distances are planar. At a latitude of {latitude:.0f}°, that makes east-west distances "
            f"{_stretch(latitude):.1f} times too long. Project them: add degrees = true, with the longitude first and "
            "`max_edge` in km."
        )


def _of_projection(name: str, mesh: MeshContent, columns: tuple[str, str], swapped: bool) -> Iterator[str]:
    if swapped:
        yield (
            f"[effects.{name}] takes '{columns[0]}' as longitude and '{columns[1]}' as latitude, but their names say "
            "the opposite. Put the longitude first, in `coordinates` and in the mesh."
        )
    if (scale := greatest_scale(np.array(mesh.vertices))) > MOST_STRETCH:
        yield (
            f"The mesh of [effects.{name}] covers so much of the globe that its projection makes distances at the rim "
            f"{scale:.1f} times too long. Divide the region, or narrow the `margin`."
        )


def _stretch(latitude: float) -> float:
    return 1 / math.cos(math.radians(latitude))


def of_field(name: str, mesh: Mesh, information: Floats, fitted_range: float) -> Iterator[str]:
    """`information` is the rows' curvature at each vertex. The mesh counts only where there is some."""
    reached = information != 0
    edges = mesh.edges[reached[mesh.edges].all(axis=1)]
    if len(mesh.vertices) < _FEWEST_VERTICES or not len(edges):
        return
    edge = float(np.median(np.linalg.norm(mesh.vertices[edges[:, 0]] - mesh.vertices[edges[:, 1]], axis=1)))
    if np.ptp(mesh.vertices[reached], axis=0).max() < _FEWEST_EDGES_ACROSS * edge:
        yield (
            f"The triangles of [effects.{name}], with edges of {edge:.3g}, are about as large as the region in which "
            f"the rows lie, or larger, so the field can show little more than a slope there. {_FINER}"
        )
    elif fitted_range < _FEWEST_EDGES_IN_RANGE * edge:
        yield (
            f"The fitted range of [effects.{name}], {fitted_range:.3g}, is less than twice the mesh's edges of "
            f"{edge:.3g}, so the mesh distorts the field's range and sd. {_FINER}"
        )
