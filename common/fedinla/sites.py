"""The one seam between statistics and transport: `Sites.ask(request)` returns the sum of the sites' answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from fedinla.arrays import Floats, Sparse
from fedinla.errors import RefusalError

Shape = tuple[int, ...]

# Answers to a request that is not `wide` stay below this size, and an absolute error of 2**-60 in them is harmless.
ANSWER_BOUND = 2.0**50


@dataclass(frozen=True)
class Request:
    """One question to every site. With the study and a site's rows, it fixes the answer.

    kind:    which question; `fedinla.questions` lists them.
    plan:    what the set-up rounds agreed, as JSON. It rarely changes, so a transport may send it once.
    arrays:  float64 arguments, usually with one row for each hyperparameter point.
    expects: name and shape of every array in the answer.
    wide:    the answer is in the data's own units, so any finite float64 may occur. Such answers are small.
    compact: the arrays that a transport may round to multiples of 2**-40. It may also leave out an entry whose row in
             the matrix has terms, since it is that sum of others along the last axis. The matrices do not travel.
    """

    kind: str
    plan: str = ""
    arrays: Mapping[str, Floats] = field(default_factory=dict)
    expects: Mapping[str, Shape] = field(default_factory=dict)
    wide: bool = False
    compact: Mapping[str, Sparse | None] = field(default_factory=dict, compare=False)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    def check_against(self, expected: "Request") -> None:
        """Raises RefusalError unless this asks for just the answer that a site has worked out from the study."""
        if (
            self.wide != expected.wide
            or {name: tuple(shape) for name, shape in self.expects.items()} != expected.expects
        ):
            raise RefusalError(
                "The request expects another answer than the study gives. Check that all run one release."
            )


@dataclass(frozen=True)
class Summary:
    """Finite float64 arrays on a public layout, which add, and sets of labels, which unite."""

    arrays: Mapping[str, Floats] = field(default_factory=dict)
    labels: Mapping[str, frozenset[str]] = field(default_factory=dict)

    @property
    def nbytes(self) -> int:
        of_labels = sum(len(label.encode()) for labels in self.labels.values() for label in labels)
        return of_labels + sum(array.nbytes for array in self.arrays.values())

    def __getitem__(self, name: str) -> Floats:
        return self.arrays[name]

    def __add__(self, other: "Summary") -> "Summary":
        nothing: frozenset[str] = frozenset()
        columns = sorted({*self.labels, *other.labels})
        return Summary(
            {name: array + other.arrays[name] for name, array in self.arrays.items()},
            {name: self.labels.get(name, nothing) | other.labels.get(name, nothing) for name in columns},
        )


@dataclass(frozen=True)
class Traffic:
    """What has been exchanged so far. Bytes are by site: `sent` from it, `received` by it."""

    rounds: int
    sent: Mapping[str, int]
    received: Mapping[str, int]
    secure_aggregation: bool = False


class Sites(Protocol):
    """Every site of one study."""

    @property
    def names(self) -> tuple[str, ...]:
        """The sites, sorted. Answers are added in this order."""

    @property
    def traffic(self) -> Traffic: ...

    def lacking(self, feature: str) -> tuple[str, ...]:
        """The members of the study, its analyst included, whose release lacks one of `fedinla.features`."""

    def ask(self, request: Request) -> Summary:
        """One round. A site's `FedinlaError` is raised here, as the same class and naming the site."""


class WrappedSites:
    """The base of a `Sites` that stands in front of another, and has its own `ask`."""

    def __init__(self, sites: Sites) -> None:
        self._sites = sites

    @property
    def names(self) -> tuple[str, ...]:
        return self._sites.names

    @property
    def traffic(self) -> Traffic:
        return self._sites.traffic

    def lacking(self, feature: str) -> tuple[str, ...]:
        return self._sites.lacking(feature)
