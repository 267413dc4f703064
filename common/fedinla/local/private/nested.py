"""I + ZᵀWZ for nested levels: elimination from the innermost level out, with no fill, for all points at once."""

import numpy as np

from fedinla.arrays import Floats
from fedinla.local.private.levels import Levels, PerLevel, across


class NestedSystem:
    """As a Gaussian: given the levels before it, v[l] has precision `pivots[l]`, and its mean falls by
    `multipliers[l][b]` for each unit of v[b]. All are (groups of level l, K). `log_det` is NaN if it is indefinite."""

    def __init__(self, levels: Levels, loadings: PerLevel, weights: Floats) -> None:
        self._levels = levels
        depth = len(levels)
        weighted = [weights * z for z in loadings]
        block = [[levels.rows[-1].total(weighted[a] * loadings[b]) for b in range(a + 1)] for a in range(depth)]
        self.pivots: PerLevel = []
        self.multipliers: list[PerLevel] = []
        for level in reversed(range(depth)):
            pivot = block[level][level] + 1
            multipliers = [entry / pivot for entry in block[level][:level]]
            self.pivots.insert(0, pivot)
            self.multipliers.insert(0, multipliers)
            block = [
                [levels.within[level][-1].total(block[a][b] - multipliers[a] * block[level][b]) for b in range(a + 1)]
                for a in range(level)
            ]

    @property
    def log_det(self) -> Floats:
        return np.sum([np.log(pivot).sum(axis=0) for pivot in self.pivots], axis=0)

    def solve(self, rhs: PerLevel) -> PerLevel:
        """For arrays (groups, ..., K)."""
        solution, within = list(rhs), self._levels.within
        for level in reversed(range(len(rhs))):
            for outer, multiplier in enumerate(self.multipliers[level]):
                passed_up = within[level][outer].total(across(multiplier, rhs[0]) * solution[level])
                solution[outer] = solution[outer] - passed_up
        for level, pivot in enumerate(self.pivots):
            solution[level] = solution[level] / across(pivot, rhs[0])
            for outer, multiplier in enumerate(self.multipliers[level]):
                solution[level] -= across(multiplier, rhs[0]) * within[level][outer].spread(solution[outer])
        return solution

    def variance(self, loadings: PerLevel) -> Floats:
        """(rows, K): of Σₗ loadings[l] · v[l], with each row's own nodes."""
        remaining, total = list(loadings), np.zeros(1)
        for level in reversed(range(len(loadings))):
            rows = self._levels.rows[level]
            total = total + remaining[level] ** 2 / rows.spread(self.pivots[level])
            for outer, multiplier in enumerate(self.multipliers[level]):
                remaining[outer] = remaining[outer] - remaining[level] * rows.spread(multiplier)
        return total
