"""Graphs and meshes as they travel in a study: plain numbers, checked on arrival. Nodes count from 1, as in files."""

from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator
from scipy import sparse

from fedinla.arrays import Sparse
from fedinla.errors import InputError
from fedinla.geometry.mesh import Mesh

MOST_NODES = 2_000_000

Point = tuple[float, float]
Ring = tuple[Point, ...]
_Number = Annotated[int, Field(ge=-MOST_NODES, le=MOST_NODES)]


class Content(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


def repeated(labels: Iterable[str]) -> list[str]:
    return [label for label, count in Counter(labels).items() if count > 1]


class GraphContent(Content):
    """For each area: its label, its neighbours' numbers and, if it came from a map, the closed rings of its outline.

    Outer rings run anticlockwise and holes clockwise, so an area's rings can be filled as one path.
    """

    labels: tuple[str, ...] = Field(min_length=1, max_length=MOST_NODES)
    neighbours: tuple[tuple[int, ...], ...]
    outlines: tuple[tuple[Ring, ...], ...] = ()

    def adjacency(self) -> Sparse:
        """(n, n) of zeros and ones."""
        starts = np.cumsum([0, *map(len, self.neighbours)])
        columns = np.array([number - 1 for listed in self.neighbours for number in listed], dtype=np.int64)
        return sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(self.labels),) * 2)

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = len(self.labels)
        if len(self.neighbours) != size or len(self.outlines) not in (0, size):
            raise ValueError(f"The graph has {size} labels, and needs as many neighbour lists, and outlines if any.")
        if twice := repeated(self.labels):
            raise ValueError(f"The area id '{twice[0]}' occurs more than once. Merge those areas or rename them.")
        sets = [set(listed) for listed in self.neighbours]
        for own, (label, listed) in enumerate(zip(self.labels, self.neighbours, strict=True), start=1):
            if own in listed or len(sets[own - 1]) < len(listed):
                raise ValueError(f"Area {label} lists itself, or a neighbour twice. Remove that entry.")
            for number in listed:
                if not 1 <= number <= size:
                    raise ValueError(f"Area {label} lists neighbour {number}. Count the areas from 1 to {size}.")
                if own not in sets[number - 1]:
                    other = self.labels[number - 1]
                    raise ValueError(
                        f"The graph is asymmetric: area {label} lists {other} as a neighbour, but {other} does not "
                        f"list {label}. Add or remove that link."
                    )
        return self


class MeshContent(Content):
    """With a `centre`, a longitude and latitude, the vertices are km in the stereographic projection about it."""

    vertices: tuple[Point, ...] = Field(max_length=MOST_NODES)
    triangles: tuple[tuple[_Number, _Number, _Number], ...] = Field(max_length=2 * MOST_NODES)
    centre: tuple[Annotated[float, Field(ge=-180, le=180)], Annotated[float, Field(ge=-90, le=90)]] | None = None

    def build(self) -> Mesh:
        return Mesh(self.vertices, np.array(self.triangles) - 1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        try:
            self.build()
        except InputError as error:
            raise ValueError(error.message) from None
        return self
