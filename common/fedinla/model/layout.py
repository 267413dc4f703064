"""Which pairs of nodes the sites' curvature can link. It follows from the study and the plan alone."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from fedinla.arrays import Ints, Sparse
from fedinla.effects.base import Axis, LabelAxis, MeshAxis
from fedinla.errors import RefusalError
from fedinla.linalg import Pattern
from fedinla.model.terms import SharedEffect
from fedinla.plan import Plan, unpacked_integers

MAX_ENTRIES = 30_000_000
MAX_PAIRS = 3_000_000  # that a plan lists; at up to 4 bytes each, it then fits into a message
CROSSED_FILL = 15  # entries for each node, from which two effects are worth a look at which of them any row has
MISFIT = "The plan's pairs of nodes do not fit the study. Check that all run the same release."

Pair = tuple[SharedEffect, SharedEffect]
# An axis of one effect, an axis of the other that reads the same columns, and which of their nodes one row can meet.
_Link = tuple[int, int, Sparse]


@dataclass(frozen=True)
class Structure:
    """The layout before it is built. Its first `fixed` columns are full.

    Between two effects it has every pair of nodes if both are `linked`, as private effects and risk sets link all the
    nodes that their rows see. Otherwise it has the pairs that a row can have or, if the plan lists the two as crossed,
    those that some row does have.

    private: the terms that do the linking.
    """

    size: int
    fixed: int
    effects: Sequence[SharedEffect]
    linked: frozenset[str]
    private: Sequence[str]
    plan: Plan

    @property
    def entries(self) -> int:
        """An upper bound."""
        return self.fixed * self.size + sum(self._counts) + len(self._listed)

    def check(self) -> None:
        """Refuses one that is too large."""
        if self.entries > MAX_ENTRIES:
            raise RefusalError(
                f"The study is too large: each answer would hold {self.entries:,} numbers "
                f"({8 * self.entries / 1e9:.1f} GB) for one hyperparameter point, and the limit is {MAX_ENTRIES:,}. "
                f"{self._cause()}"
            )

    def pattern(self) -> Pattern:
        self.check()
        pieces: list[tuple[Ints, Ints]] = [
            (np.tile(np.arange(self.size), self.fixed), np.repeat(np.arange(self.fixed), self.size))
        ]
        for a, b in self._unlisted:
            first, second = _linked_nodes(a, b, self._links(a, b))
            pieces.append((a.visible[first], b.visible[second]))
        rows, cols = map(np.concatenate, zip(*pieces, *self.occupied(), strict=True))
        return Pattern.from_entries(self.size, rows, cols)

    def worth_listing(self, least: int) -> tuple[tuple[str, str], ...]:
        """The effects with at least `least` entries between them, of which rows may have few."""
        return tuple(
            (a.name, b.name)
            for (a, b), count in zip(self._unlisted, self._counts, strict=True)
            if a is not b and a.latent.axes and b.latent.axes and not {a.name, b.name} <= self.linked
            if count >= max(least, CROSSED_FILL * (len(a.visible) + len(b.visible)))
        )

    @cached_property
    def crossed(self) -> list[Pair]:
        by_name = {effect.name: effect for effect in self.effects if effect.latent.axes}
        if not all(a != b and {a, b} <= by_name.keys() and not {a, b} <= self.linked for a, b in self.plan.crossed):
            raise RefusalError(MISFIT)
        return [(by_name[a], by_name[b]) for a, b in self.plan.crossed]

    @property
    def key_count(self) -> int:
        """Each pair of nodes of two crossed effects has a key below this."""
        return int(self._first_keys[-1])

    def keys(self, index: int, first: Ints, second: Ints) -> Ints:
        """For nodes of the two effects in `crossed[index]`."""
        a, b = self.crossed[index]
        return self._first_keys[index] + (first - a.nodes.start) * b.latent.size + second - b.nodes.start

    def occupied(self) -> Iterator[tuple[Ints, Ints]]:
        """For each of `crossed`, the pairs of nodes that the plan lists."""
        for (a, b), start, stop in zip(self.crossed, self._first_keys, self._first_keys[1:], strict=False):
            first, second = np.divmod(
                self._listed[(self._listed >= start) & (self._listed < stop)] - start, b.latent.size
            )
            yield a.nodes.start + first, b.nodes.start + second

    @cached_property
    def _first_keys(self) -> Ints:
        return np.cumsum([0] + [a.latent.size * b.latent.size for a, b in self.crossed])

    @cached_property
    def _listed(self) -> Ints:
        try:
            return unpacked_integers(self.plan.pairs, MAX_PAIRS)
        except ValueError:
            raise RefusalError(MISFIT) from None

    @cached_property
    def _unlisted(self) -> list[Pair]:
        pairs = combinations_with_replacement(self.effects, 2)
        return [(a, b) for a, b in pairs if (a.name, b.name) not in self.plan.crossed]

    @cached_property
    def _counts(self) -> list[int]:
        return [_count(a, b, self._links(a, b)) for a, b in self._unlisted]

    def _links(self, a: SharedEffect, b: SharedEffect) -> list[_Link]:
        return [] if {a.name, b.name} <= self.linked else _axis_links(a, b)

    def _cause(self) -> str:
        if self.fixed * self.size > max(self._counts, default=0):
            return "Each fixed coefficient is linked to every node. Use fewer of either."
        a, b = self._unlisted[int(np.argmax(self._counts))]
        if not {a.name, b.name} <= self.linked:
            return f"Every node of '{a.name}' is linked to every node of '{b.name}'. Make one of them coarser."
        return self.linking_of(a)

    def linking_of(self, effect: SharedEffect) -> str:
        """Why all its nodes are linked, and the remedies."""
        names = ", ".join(f'"{name}"' for name in self.private)
        key = (
            " If each private group lies within one of its nodes, as a patient does in an area, add "
            f"contains = [{names}] to [effects.{effect.name}]. Groups that are few and large, as hospitals are, need "
            "no key, but only the exact method without [standardise] or [forest] keeps them sparse."
        )
        return (
            f"Private effects and risk sets link all nodes of '{effect.name}'.{key if names else ''} Otherwise use a "
            'coarser effect, or share a private one, as in [effects.centre] with model = "iid" and index = "site"; '
            "the coordinator then sees it."
        )


def _axis_links(a: SharedEffect, b: SharedEffect) -> list[_Link]:
    links: list[_Link] = []
    for i, first in enumerate(a.latent.axes):
        for j, second in enumerate(b.latent.axes):
            if all(i != k and j != m for k, m, _ in links) and _alike(first, second):
                links.append((i, j, _neighbours(first)))
    return links


def _alike(first: Axis, second: Axis) -> bool:
    if (first.columns, first.labels) != (second.columns, second.labels):
        return False
    if isinstance(first, MeshAxis) and isinstance(second, MeshAxis):
        return first == second
    # A label axis beside a grid of whole numbers with the same labels sends a row to the same place.
    on_labels = [isinstance(axis, LabelAxis) or not getattr(axis, "binned", True) for axis in (first, second)]
    return first == second or all(on_labels)


def _neighbours(axis: Axis) -> Sparse:
    if not isinstance(axis, MeshAxis):
        return sparse.eye_array(len(axis.labels), format="coo")
    corners = axis.mesh.triangles
    ends = (np.repeat(corners, 3, axis=1).ravel(), np.tile(corners, 3).ravel())
    return sparse.coo_array((np.ones(ends[0].size), ends), shape=(len(axis.labels),) * 2).tocsr().tocoo()


def _lengths(effect: SharedEffect) -> list[int]:
    return [*(len(axis.labels) for axis in effect.latent.axes), len(effect.columns)]


def _count(a: SharedEffect, b: SharedEffect, links: list[_Link]) -> int:
    linked = math.prod(link.nnz / math.prod(link.shape) for _, _, link in links)
    return round(math.prod(_lengths(a)) * math.prod(_lengths(b)) * linked)


def _linked_nodes(a: SharedEffect, b: SharedEffect, links: list[_Link]) -> tuple[Ints, Ints]:
    """Every pair of visible nodes that agrees on the linked axes."""
    strides = [np.cumprod([1, *_lengths(effect)]) for effect in (a, b)]
    steps = [(link.row * strides[0][i], link.col * strides[1][j]) for i, j, link in links]
    for side, effect in enumerate((a, b)):
        for axis, length in enumerate(_lengths(effect)):
            if all(link[side] != axis for link in links):
                moves = np.arange(length) * strides[side][axis]
                steps.append((moves * (1 - side), moves * side))
    first = second = np.zeros(1, dtype=np.int64)
    for own, other in steps:
        first, second = np.add.outer(first, own).ravel(), np.add.outer(second, other).ravel()
    return first, second
