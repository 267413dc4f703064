"""Which rows share a private node, and how much of it each row sees."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from fedinla.arrays import Floats, Sparse
from fedinla.errors import RefusalError
from fedinla.local.columns import column_values
from fedinla.local.design import Design
from fedinla.local.private.grouping import Grouping
from fedinla.local.private.reach import Reach
from fedinla.local.rows import Rows
from fedinla.model import Model

PerLevel = list[Floats]  # one array for each level


def across(values: Floats, like: Floats) -> Floats:
    """(m, K) shaped to broadcast against (m, ..., K)."""
    return values.reshape(len(values), *(1,) * (like.ndim - 2), -1)


class Levels:
    """Z's structure. If `nested`, each level's groups lie within those of every level before it."""

    def __init__(self, model: Model, parts: Sequence[Rows], design: Design) -> None:
        self.model, self.terms, self._design = model, model.private, design
        self.nested = bool(model.plan.nesting)
        self.rows: list[Grouping] = []
        self._columns: list[Floats] = []
        codes = [np.zeros(len(rows), dtype=int) for rows in parts]
        for term in model.private:
            # Where a site lacks the term, it repeats the groups before it, with no weight.
            has = [rows.site in term.sites for rows in parts]
            codes = [rows.groups(term.grouping)[0] if has[i] else codes[i] for i, rows in enumerate(parts)]
            starts = np.cumsum([0] + [each.max() + 1 for each in codes])
            grouping = Grouping(np.concatenate([start + each for start, each in zip(starts, codes, strict=False)]))
            self.rows += [grouping] * len(term.columns)
            values = [
                column_values(rows, term.columns, model.plan) if has[i] else np.zeros((len(rows), len(term.columns)))
                for i, rows in enumerate(parts)
            ]
            self._columns.append(np.concatenate(values))
        # within[level][outer] assigns the level's groups to those of a level before it.
        self.within = [[self._assign(inner, outer) for outer in self.rows[:k]] for k, inner in enumerate(self.rows)]

    def __len__(self) -> int:
        return len(self.rows)

    def after(self, terms: int, design: Design) -> "Levels":
        """Without the first few terms, whose nodes `design` has instead."""
        other, first = copy.copy(self), sum(len(term.columns) for term in self.terms[:terms])
        other.terms, other._columns, other._design = self.terms[terms:], self._columns[terms:], design
        other.rows, other.within = self.rows[first:], [outer[first:] for outer in self.within[first:]]
        vars(other).pop("reach", None)
        return other

    def _assign(self, inner: Grouping, outer: Grouping) -> Grouping:
        owners = outer.of_member[inner.representatives]
        if self.nested and (owners[inner.of_member] != outer.of_member).any():
            raise RefusalError("The plan takes crossed private effects for nested ones. Start the study again.")
        return Grouping(owners)

    def loadings(self, theta: Floats) -> PerLevel:
        """Each row's entry of Z at each level, (rows, K)."""
        roots = [term.covariance.root(theta[:, term.indices]) for term in self.terms]
        return [
            columns @ root[:, :, c].T
            for columns, root in zip(self._columns, roots, strict=True)
            for c in range(columns.shape[1])
        ]

    def apply(self, loadings: PerLevel, v: PerLevel) -> Floats:
        """Z v, (rows, K)."""
        total = loadings[0] * self.rows[0].spread(v[0])
        for rows, z, nodes in zip(self.rows[1:], loadings[1:], v[1:], strict=True):
            total += z * rows.spread(nodes)
        return total

    def matrix(self, loadings: PerLevel) -> Sparse:
        """Z (rows, q) at one point, with the nodes level by level."""
        starts = np.cumsum([0] + [rows.count for rows in self.rows])
        nodes = np.column_stack([first + rows.of_member for first, rows in zip(starts, self.rows, strict=False)])
        entries = np.hstack(loadings).ravel(), nodes.ravel(), len(self) * np.arange(len(nodes) + 1)
        return sparse.csr_array(entries, (len(nodes), starts[-1]))

    def gather(self, loadings: PerLevel, values: Floats) -> PerLevel:
        """Zᵀ values, each (groups, K)."""
        return [rows.total(z * values) for rows, z in zip(self.rows, loadings, strict=True)]

    @cached_property
    def reach(self) -> Reach:
        return Reach(self._design)
