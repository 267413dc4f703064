"""The random parts of a model: effects on shared nodes, and terms that stay at the sites."""

from dataclasses import dataclass

from fedinla.arrays import Ints
from fedinla.effects import node_labels
from fedinla.effects.base import LatentModel
from fedinla.effects.grouped import GroupCovariance
from fedinla.families.base import Family
from fedinla.model.coding import INTERCEPT, Column


@dataclass(frozen=True)
class SharedEffect:
    """Its nodes are x[nodes], in one run for each of `columns`, and its hyperparameters are θ[indices].

    contains: the private terms whose groups each lie within one of its nodes.
    """

    name: str
    latent: LatentModel
    nodes: slice
    indices: Ints
    sites: frozenset[str]
    columns: tuple[Column, ...] = (Column(INTERCEPT, ()),)
    contains: tuple[str, ...] = ()

    @property
    def visible(self) -> Ints:
        """The nodes of x that rows see and results report."""
        return self.nodes.start + self.latent.visible

    @property
    def labels(self) -> list[str]:
        if not self.latent.axes:  # a smooth
            return [str(number + 1) for number in range(len(self.columns))]
        if [column.name for column in self.columns] == [INTERCEPT]:
            return node_labels(self.latent)
        return [f"{level}:{column.name}" for column in self.columns for level in self.latent.axes[0].labels]


@dataclass(frozen=True)
class PrivateTerm:
    """Each group has one coefficient for each of `columns`, with the covariance that θ[indices] gives."""

    name: str
    grouping: tuple[str, ...]
    columns: tuple[Column, ...]
    covariance: GroupCovariance
    indices: Ints
    sites: frozenset[str]


@dataclass(frozen=True)
class SiteFamily:
    """A site's likelihood, whose hyperparameters are θ[indices]."""

    family: Family
    indices: Ints
