"""What a question is. Coordinator and site build a request from the same object, and the site compares the two."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Flag, auto
from typing import Generic, Protocol, TypeVar

from fedinla.arrays import Floats
from fedinla.errors import RefusalError
from fedinla.plan import Plan
from fedinla.sites import Request, Shape
from fedinla.study import Study

Arrays = Mapping[str, Floats]
Shapes = dict[str, Shape]

SEPARATOR = "/"  # between the number of an imputation and the name of one of its arrays


class Cells(Flag):
    """The sets of a site's rows about which an answer says something, and which a policy must therefore judge."""

    SITE = auto()  # all of them together
    LABELS = auto()  # those with one label, as far as that there are any
    TERMS = auto()  # those in each cell of the fixed terms, as the plan codes them
    NODES = auto()  # those behind each shared node
    PAIRS = auto()  # those in two such cells or nodes at once, as cross-products and curvature have them


MODEL_CELLS = Cells.SITE | Cells.TERMS | Cells.NODES | Cells.PAIRS
EVERY_CELL = ~Cells(0)


class Agreed(Protocol):
    """What both ends know when a question is asked. After the set-up, that is a whole `Model`."""

    @property
    def study(self) -> Study: ...

    @property
    def plan(self) -> Plan: ...


@dataclass(frozen=True)
class SetUp:
    """A study with as much of its plan as the rounds so far have agreed."""

    study: Study
    plan: Plan


Known = TypeVar("Known", bound=Agreed)


@dataclass(frozen=True)
class Question(Generic[Known]):
    """One kind of request.

    name:        `Request.kind`. It travels, so it never changes.
    words:       what a steward reads, to follow "What leaves:".
    shapes:      of the arguments and of the answer. The arguments as given supply only counts, such as of points.
    answered_in: the module of `fedinla.local` whose `ANSWERS` has it under its name.
    set_up:      it is asked before there is a model, so `Known` is a `SetUp`.
    wide:        see `Request`.
    feature:     what a site must state before it is asked; empty if the first release answers it.
    once:        asking it again with other arguments would show more, so a site answers one such request in a study.
    needs_rows:  it is no sum over rows, so a site that the subset leaves none cannot answer with zeros.
    rounded:     the arrays of the answer that may travel `compact`; see `Request`. A site sends the others in full.
    applies:     whether a study has any use for it. If not, its steward is not told of it, and it is not answered.
    """

    name: str
    words: str
    shapes: Callable[[Known, Arrays], tuple[Shapes, Shapes]]
    cells: Cells
    answered_in: str
    set_up: bool = False
    wide: bool = False
    feature: str = ""
    once: bool = False
    needs_rows: bool = False
    rounded: frozenset[str] = frozenset()
    applies: Callable[[Study], bool] = lambda study: True

    def request(self, known: Known, arrays: Arrays) -> Request:
        """Raises RefusalError unless `arrays` are its arguments."""
        takes, expects = self.shapes(known, arrays)
        if takes != {name: array.shape for name, array in arrays.items()}:
            raise RefusalError(
                f"The arrays of a '{self.name}' request do not fit the study. Check that all run one release."
            )
        return Request(self.name, known.plan.to_json(), arrays, expects, self.wide)


def count_points(arrays: Arrays) -> int:
    """Of the hyperparameter points in a request, over all its imputations."""
    return sum(len(each) for name, each in arrays.items() if plain_name(name) == "theta" and each.ndim)


def plain_name(name: str) -> str:
    """Of an array, whichever imputation it is for."""
    return name.rpartition(SEPARATOR)[2]
