"""What a latent model provides: a Gaussian prior on nodes, and the axes along which rows find their nodes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from fedinla.arrays import Floats, Ints, Sparse
from fedinla.geometry.mesh import Mesh
from fedinla.hypers import Hyper


@dataclass(frozen=True)
class LabelAxis:
    """One node for each label. Several columns give their combinations, labelled `a:b`."""

    columns: tuple[str, ...]
    labels: tuple[str, ...]


@dataclass(frozen=True)
class GridAxis:
    """Equally spaced nodes from `low` to `high`. If `binned`, a row goes to the nearest; else it must lie on one."""

    columns: tuple[str]
    labels: tuple[str, ...]
    low: float
    high: float
    binned: bool


@dataclass(frozen=True)
class MeshAxis:
    """One node for each vertex. A row is spread over the three corners of its triangle.

    With a `centre`, the columns are longitude and latitude, and the mesh is in km about it.
    """

    columns: tuple[str, str]
    labels: tuple[str, ...]
    mesh: Mesh
    centre: tuple[float, float] | None = None


Axis = LabelAxis | GridAxis | MeshAxis


class LatentModel(ABC):
    """x ~ N(0, Q(θ)⁻¹) on {x: constraints @ x = 0}, with Q(θ) = Σₖ coefficients(θ)[k] · parts[k].

    θ has one internal value for each of `hypers`. The log-density on that subspace is
    ½ log_det(θ) − ½ rank · log 2π − ½ xᵀQx. Directions that Q and the constraints both leave free are flat.

    size:        all nodes, with any that rows do not see (the structured half of `bym2`).
    visible:     the nodes that rows see and results report, one for each combination of the axes' labels,
                 the first axis running fastest.
    parts:       symmetric sparse (size, size) matrices.
    constraints: sparse (c, size), of full row rank.
    pins:        c nodes. Adding to their diagonal entries removes the part of Q's null space that the constraints do.
    rank:        of Q on the constrained subspace.
    """

    axes: tuple[Axis, ...]
    hypers: tuple[Hyper, ...]
    size: int
    visible: Ints
    parts: Sequence[Sparse]
    constraints: Sparse
    pins: Ints
    rank: int

    def links(self) -> tuple[Ints, Ints]:
        """The rows and columns at which Q can be non-zero."""
        return sum(map(abs, self.parts[1:]), abs(self.parts[0])).nonzero()

    @abstractmethod
    def coefficients(self, theta: Floats) -> Floats:
        """(len(parts),). Smooth in θ."""

    @abstractmethod
    def log_det(self, theta: Floats) -> float:
        """Log of the product of the non-zero eigenvalues of BᵀQB, for an orthonormal basis B of the subspace."""

    @abstractmethod
    def solve(self, theta: Floats, rhs: Floats) -> Floats:
        """B (BᵀQB)⁺ Bᵀ rhs for `rhs` of shape (size, m): the prior covariance applied, without a large factor."""
