"""A triangle mesh in the plane, and its piecewise-linear finite elements."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fedinla.arrays import Bools, Floats, Ints, Sparse
from fedinla.errors import InputError
from fedinla.geometry.locator import Locator


class Mesh:
    """`vertices` (n, 2) and `triangles` (t, 3), counted from 0 and anticlockwise. It may be concave or have holes.

    Messages count from 1, as the files do.
    """

    def __init__(self, vertices: ArrayLike, triangles: ArrayLike) -> None:
        self.vertices: Floats = np.array(vertices, dtype=float)
        self.triangles: Ints = np.array(triangles, dtype=np.int64)
        self._check_indices()
        sides = self._sides()
        signed = (sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / 2
        self.areas: Floats = np.abs(signed)
        flat = ~(self.areas > 1e-12 * (sides**2).sum(axis=(1, 2)))
        if flat.any():
            raise InputError(f"Triangle {flat.argmax() + 1} of the mesh has no area. Remove it.")
        self.triangles[signed < 0] = self.triangles[signed < 0, ::-1]
        self._check_overlap()

    @cached_property
    def edges(self) -> Ints:
        """(e, 2): each edge once, the lower vertex first."""
        ends = np.sort(self._directed_edges(), axis=1)
        size = len(self.vertices)
        return np.column_stack(np.divmod(np.unique(ends[:, 0] * size + ends[:, 1]), size))

    @property
    def extent(self) -> float:
        """The diagonal of the bounding box."""
        return float(np.hypot(*np.ptp(self.vertices, axis=0)))

    @cached_property
    def mass(self) -> Floats:
        """(n,): the lumped mass ∫ψᵢ, a third of the area around each vertex."""
        return np.bincount(self.triangles.ravel(), np.repeat(self.areas, 3)) / 3

    @cached_property
    def stiffness(self) -> Sparse:
        """(n, n): ∫∇ψᵢ·∇ψⱼ."""
        sides = self._sides()
        local = np.einsum("tid,tjd->tij", sides, sides) / (4 * self.areas[:, None, None])
        where = np.repeat(self.triangles, 3, axis=1).ravel(), np.tile(self.triangles, 3).ravel()
        stiffness = sparse.csr_array((local.ravel(), where), shape=(len(self.vertices),) * 2)
        stiffness.eliminate_zeros()  # across two right angles
        return stiffness

    def locate(self, points: Floats) -> tuple[Ints, Floats, Bools]:
        """For (m, 2) points: the corners (m, 3) of their triangles, barycentric weights (m, 3), and which are inside.

        A point outside has weights of 0.
        """
        found, weights = self._locator.find(np.asarray(points, dtype=float))
        return self.triangles[np.maximum(found, 0)], weights, found >= 0

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Mesh)
            and np.array_equal(self.vertices, other.vertices)
            and np.array_equal(self.triangles, other.triangles)
        )

    def __hash__(self) -> int:
        return hash((len(self.vertices), len(self.triangles)))

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.vertices[self.triangles])

    def _sides(self) -> Floats:
        """(t, 3, 2): the side opposite each corner, as a vector."""
        return self.vertices[self.triangles[:, [2, 0, 1]]] - self.vertices[self.triangles[:, [1, 2, 0]]]

    def _directed_edges(self) -> Ints:
        return self.triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)

    def _check_indices(self) -> None:
        if self.vertices.shape[1:] != (2,) or self.triangles.shape[1:] != (3,) or not len(self.triangles):
            raise InputError("A mesh needs vertices with two coordinates each, and triangles with three corners each.")
        if not np.isfinite(self.vertices).all():
            raise InputError("Every coordinate of the mesh's vertices must be a finite number.")
        size = len(self.vertices)
        unknown = (self.triangles < 0) | (self.triangles >= size)
        if unknown.any():
            raise InputError(
                f"Triangle {unknown.any(axis=1).argmax() + 1} of the mesh names vertex "
                f"{self.triangles[unknown][0] + 1}. Count the vertices from 1 to {size}."
            )
        uses = np.bincount(self.triangles.ravel(), minlength=size)
        if not uses.all():
            raise InputError(f"Vertex {uses.argmin() + 1} of the mesh is in no triangle. Remove it and renumber.")

    def _check_overlap(self) -> None:
        size, edges = len(self.vertices), self._directed_edges()
        keys = np.sort(edges[:, 0] * size + edges[:, 1])
        repeated = keys[1:][keys[1:] == keys[:-1]]
        if len(repeated):
            start, end = divmod(repeated[0], size)
            raise InputError(
                f"Two triangles of the mesh overlap along the edge from vertex {start + 1} to {end + 1}. Remove one."
            )
