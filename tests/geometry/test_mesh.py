import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay

from fedinla.errors import InputError
from fedinla.geometry.mesh import Mesh
from fedinla.geometry.meshing import build_mesh

BITTEN_RING = shapely.Point(0, 0).buffer(1) - shapely.Point(0, 0).buffer(0.5) - shapely.box(0, -0.2, 2, 0.2)


def graded_with_holes():
    rng = np.random.default_rng(0)
    vertices = rng.normal(size=(300, 2)) * rng.choice([0.01, 1], (300, 1))
    triangles = rng.permuted(Delaunay(vertices).simplices, axis=1)
    used, kept = np.unique(triangles[rng.random(len(triangles)) < 0.7], return_inverse=True)
    return Mesh(vertices[used], kept.reshape(-1, 3))


def fan():
    angles = np.linspace(0, 5, 600)
    return Mesh([(0, 0), *np.column_stack([np.cos(angles), np.sin(angles)])], [(0, k, k + 1) for k in range(1, 600)])


@pytest.fixture(params=[graded_with_holes, fan, lambda: Mesh([(0, 0), (0, 1), (1, 0)], [(0, 1, 2)])])
def mesh(request):
    return request.param()


def cover(mesh):
    return shapely.union_all(shapely.polygons(mesh.vertices[mesh.triangles]))


def test_locate_agrees_with_shapely(mesh):
    rng = np.random.default_rng(1)
    points = rng.normal(size=(40_000, 2)) * rng.choice([0.01, 1], (40_000, 1))
    corners, weights, inside = mesh.locate(points)
    assert (inside == shapely.intersects_xy(cover(mesh), points)).all()
    assert 0.1 < inside.mean() < 0.9
    assert_allclose(np.einsum("pc,pcd->pd", weights, mesh.vertices[corners])[inside], points[inside], atol=1e-6)
    assert_allclose(weights.sum(axis=1), inside)
    assert (weights >= 0).all()


def test_vertices_and_edges_are_inside(mesh):
    ends = mesh.vertices[mesh.edges]
    assert mesh.locate(np.vstack([mesh.vertices, 0.3 * ends[:, 0] + 0.7 * ends[:, 1]]))[2].all()
    assert not mesh.locate(np.array([[np.nan, 0], [np.inf, -np.inf], [1e300, 0]]))[2].any()
    assert mesh.locate(np.empty((0, 2)))[0].shape == (0, 3)


def test_finite_elements_integrate_a_plane_exactly(mesh):
    region, plane = cover(mesh), 1 + mesh.vertices @ [2, -3]
    assert_allclose(mesh.mass @ plane, region.area * (1 + 2 * region.centroid.x - 3 * region.centroid.y))
    assert_allclose(plane @ mesh.stiffness @ plane, 13 * region.area)


@pytest.mark.parametrize(
    ("triangles", "words"),
    [
        ([(0, 1, 2), (1, 3, -1)], "Triangle 2 of the mesh names vertex 0. Count the vertices from 1 to 4"),
        ([(0, 1, 2)], "Vertex 4 of the mesh is in no triangle"),
        ([(0, 1, 2), (1, 3, 3)], "Triangle 2 of the mesh has no area"),
        ([(0, 1, 2), (1, 0, 3)], "overlap along the edge from vertex 1 to 2"),
    ],
)
def test_bad_meshes_are_named(triangles, words):
    with pytest.raises(InputError, match=words):
        Mesh([(0, 0), (1, 0), (0, 1), (1, 1)], triangles)


@pytest.mark.parametrize("region", [shapely.box(0, 0, 2, 1), BITTEN_RING, BITTEN_RING | shapely.box(4, 0, 4.1, 0.1)])
@pytest.mark.parametrize(("max_edge", "margin"), [(0.1, 0), (0.1, 0.05), (0.13, 0.7), (50, 1)])
def test_a_built_mesh_covers_the_margin_with_short_edges_and_no_slivers(region, max_edge, margin):
    mesh = build_mesh(region, max_edge, margin)
    assert cover(mesh).covers(region.buffer(margin))
    corners = mesh.vertices[mesh.triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    assert longest[shapely.intersects(region, shapely.polygons(corners))].max() <= max_edge * (1 + 1e-9)
    assert longest.max() <= 2 * max_edge * (1 + 1e-9)
    assert (mesh.areas / longest**2).min() > 0.14


def test_a_built_mesh_does_not_depend_on_units():
    small = build_mesh(shapely.box(0, 0, 2, 1), 0.1, 0.4)
    large = build_mesh(shapely.box(5e5, 6e6, 5e5 + 2000, 6e6 + 1000), 100, 400)
    assert (small.triangles == large.triangles).all()
    assert_allclose((large.vertices - [5e5, 6e6]) / 1000, small.vertices, atol=1e-9)
