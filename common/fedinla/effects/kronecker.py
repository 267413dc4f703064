"""A model repeated over time, with precision Q_time ⊗ Q_space. Node = time · space.size + node in space."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fedinla.arrays import Floats, Ints
from fedinla.effects.base import LatentModel


class Kronecker(LatentModel):
    """`time` has its first hyperparameter, the sd, held at 1.

    The subspace is the product of the factors' subspaces: space's constraints hold at every time, and time's at every
    node in space. Those at space's pins follow from the others, and are left out to keep the rows independent.
    """

    def __init__(self, space: LatentModel, time: LatentModel) -> None:
        self._space, self._time = space, time
        taken = {hyper.name for hyper in space.hypers}
        self.hypers = space.hypers + tuple(
            replace(hyper, name=f"over.{hyper.name}") if hyper.name in taken else hyper for hyper in time.hypers[1:]
        )
        self.axes = space.axes + time.axes
        self.size, self.rank = space.size * time.size, space.rank * time.rank
        self.visible = self._nodes(time.visible, space.visible)
        self.parts = tuple(sparse.kron(slow, fast, format="csr") for slow in time.parts for fast in space.parts)
        unpinned = np.delete(np.arange(space.size), space.pins)
        self.constraints = sparse.vstack(
            [
                sparse.kron(sparse.eye_array(time.size), space.constraints, format="csr"),
                sparse.kron(time.constraints, sparse.eye_array(space.size, format="csr")[unpinned], format="csr"),
            ],
            format="csr",
        )
        self.pins = np.append(self._nodes(np.arange(time.size), space.pins), self._nodes(time.pins, unpinned))

    def coefficients(self, theta: Floats) -> Floats:
        in_space, in_time = self._split(theta)
        return np.outer(self._time.coefficients(in_time), self._space.coefficients(in_space)).ravel()

    def log_det(self, theta: Floats) -> float:
        in_space, in_time = self._split(theta)
        return self._time.rank * self._space.log_det(in_space) + self._space.rank * self._time.log_det(in_time)

    def solve(self, theta: Floats, rhs: Floats) -> Floats:
        in_space, in_time = self._split(theta)
        times, nodes = self._time.size, self._space.size
        by_time = self._time.solve(in_time, rhs.reshape(times, -1)).reshape(times, nodes, -1)
        by_node = self._space.solve(in_space, by_time.swapaxes(0, 1).reshape(nodes, -1))
        return by_node.reshape(nodes, times, -1).swapaxes(0, 1).reshape(rhs.shape)

    def _split(self, theta: Floats) -> tuple[Floats, Floats]:
        count = len(self._space.hypers)
        return theta[:count], np.append(0.0, theta[count:])

    def _nodes(self, times: Ints, nodes: Ints) -> Ints:
        return np.add.outer(times * self._space.size, nodes).ravel()
