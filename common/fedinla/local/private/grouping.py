"""An assignment of members to groups, with the sums and look-ups that go with it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from fedinla.arrays import Floats, Ints


class Grouping:
    """Members (rows, or the groups of a finer level) assigned to groups numbered from 0."""

    def __init__(self, of_member: Ints) -> None:
        self.of_member = of_member
        self.count = int(of_member.max()) + 1
        members = len(of_member)
        self._trivial = self.count == members and bool((of_member == np.arange(members)).all())
        self._indicator = sparse.csc_array((np.ones(members), of_member, np.arange(members + 1)), (self.count, members))

    @cached_property
    def representatives(self) -> Ints:
        """One member of each group."""
        chosen = np.zeros(self.count, dtype=int)
        chosen[self.of_member] = np.arange(len(self.of_member))
        return chosen

    def total(self, values: Floats) -> Floats:
        """(groups, ...) from (members, ...)."""
        if self._trivial:
            return values
        return (self._indicator @ values.reshape(len(values), -1)).reshape(self.count, *values.shape[1:])

    def spread(self, values: Floats) -> Floats:
        """(members, ...) from (groups, ...)."""
        return values if self._trivial else values.take(self.of_member, axis=0)
