"""Latent models made from the pieces of a cut axis."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from fedinla.arrays import Floats, Ints, Sparse
from fedinla.effects.base import LatentModel
from fedinla.linalg import Factor, Pattern, Solver
from fedinla.partitioning.pieces import correlated_parts, reach, severed_parts

_LEVEL_WIDTH = 10.0  # the prior sd of a block's level, in predictor units


class Derived(LatentModel):
    """Is `base` in every way, until a subclass says otherwise."""

    def __init__(self, base: LatentModel) -> None:
        self.base = base
        self.axes, self.hypers, self.size, self.visible = base.axes, base.hypers, base.size, base.visible
        self.parts, self.constraints, self.pins, self.rank = base.parts, base.constraints, base.pins, base.rank

    def coefficients(self, theta: Floats) -> Floats:
        return self.base.coefficients(theta)

    def log_det(self, theta: Floats) -> float:
        return self.base.log_det(theta)

    def solve(self, theta: Floats, rhs: Floats) -> Floats:
        return self.base.solve(theta, rhs)


class _Factorised(Derived):
    """Has parts of its own, and so no closed forms."""

    def __init__(self, base: LatentModel) -> None:
        super().__init__(base)
        self._factor = lru_cache(maxsize=8)(self._factorise)

    def log_det(self, theta: Floats) -> float:
        return self._factor(*theta).log_det

    def solve(self, theta: Floats, rhs: Floats) -> Floats:
        return self._factor(*theta).solve(rhs)

    @cached_property
    def _solver(self) -> tuple[Solver, Floats]:
        pattern = Pattern.from_entries(self.size, *self.links())
        values = np.array([part[pattern.rows, pattern.cols] for part in self.parts])
        return Solver(pattern, self.constraints, self.pins), values

    def _factorise(self, *theta: float) -> Factor:
        solver, values = self._solver
        return solver.factor(self.coefficients(np.array(theta)) @ values)


class Severed(_Factorised):
    """The whole axis under the block-independent scheme: Q without its entries between blocks."""

    def __init__(self, base: LatentModel, owner: Ints) -> None:
        super().__init__(base)
        self.parts = severed_parts(base, owner)
        self.rank = self.size - self.constraints.shape[0]


class Piece(_Factorised):
    """One block with its halo, on `nodes` of the whole axis.

    A sum to zero spans all blocks, so a piece has none. In its place, a piece of an intrinsic model has a slight ridge.
    """

    def __init__(self, base: LatentModel, parts: Sequence[Sparse], nodes: Ints, unit: float) -> None:
        super().__init__(base)
        self.nodes, self.size, self.rank = nodes, len(nodes), len(nodes)
        self.parts = [part[nodes][:, nodes] for part in parts]
        self.parts.append(sparse.eye_array(self.size, format="csr"))
        self._ridge = (base.rank < base.size) / (self.size * (_LEVEL_WIDTH * unit) ** 2)
        # Labels outside the piece point at a neighbour's node. No row gives them any weight.
        self.visible = np.minimum(np.searchsorted(nodes, base.visible), self.size - 1)
        self.constraints, self.pins = sparse.csr_array((0, self.size)), np.zeros(0, dtype=np.int64)

    @classmethod
    def of(cls, base: LatentModel, owner: Ints, block: int, scheme: str, unit: float) -> "Piece":
        if scheme == "independent":
            return cls(base, severed_parts(base, owner), reach(base, owner, block), unit)
        parts = correlated_parts(base, owner, block)
        return cls(base, parts, reach(base, owner, block, parts), unit)

    def coefficients(self, theta: Floats) -> Floats:
        return np.append(self.base.coefficients(theta), self._ridge)


class Surrogate(Derived):
    """The whole axis under the block-correlated scheme, with Σ log|Qᵢ| in place of log|Q|."""

    def __init__(self, base: LatentModel, pieces: Sequence[Piece]) -> None:
        super().__init__(base)
        self.pieces = pieces
        self.rank = sum(piece.rank for piece in pieces)

    def log_det(self, theta: Floats) -> float:
        return sum(piece.log_det(theta) for piece in self.pieces)


class Joined(Surrogate):
    """With log|Q| = Σ log|Qᵢ| + log|B Q̃⁻¹ Bᵀ|, for a proper Q. A row of B equates two copies of one node."""

    def __init__(self, base: LatentModel, pieces: Sequence[Piece]) -> None:
        super().__init__(base, pieces)
        self.rank = base.rank
        copies = np.concatenate([piece.nodes for piece in pieces])
        order = np.argsort(copies, kind="stable")
        pairs = np.flatnonzero(np.diff(copies[order]) == 0)
        picks = sparse.eye_array(len(copies), format="csr")
        jumps = sparse.csc_array(picks[order[pairs]] - picks[order[pairs + 1]])
        ends = np.cumsum([piece.size for piece in pieces])
        self._count = len(pairs)
        self._jumps = [jumps[:, end - piece.size : end].tocsr() for piece, end in zip(pieces, ends, strict=True)]

    def log_det(self, theta: Floats) -> float:
        return super().log_det(theta) + self.interface_term(theta)

    def interface_term(self, theta: Floats) -> float:
        total = np.zeros((self._count, self._count))
        for piece, jumps in zip(self.pieces, self._jumps, strict=True):
            rows = np.unique(jumps.nonzero()[0])
            total[np.ix_(rows, rows)] += jumps[rows] @ piece.solve(theta, jumps[rows].T.toarray())
        return float(np.linalg.slogdet(total)[1])
