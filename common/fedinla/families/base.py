"""What a likelihood provides: its density, its data, its checks of the study and its words.

A subject is one complete row of a site's file. `split` turns subjects into the rows of the likelihood, one each by
default. The methods that take η are pointwise in those rows, and broadcast their arguments against one another.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fedinla.arrays import Bools, Floats
from fedinla.families.response import Response, ResponseColumn, Split
from fedinla.findings import Finding
from fedinla.hypers import Hyper
from fedinla.plan import Intervals

Theta = Sequence[Floats]  # one array for each of the family's hyperparameters, on the internal scale
_FARTHEST = 700.0  # beyond this, e^η overflows


@dataclass(frozen=True)
class Settings:
    """What a study tells its family: the key `cuts`, and the `levels` that [factors] lists for the response.

    From the formula: its `strata` as spelt, whether the site is among them, and whether it has a tt(x).
    """

    cuts: tuple[float, ...] = ()
    levels: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()
    within_sites: bool = False
    time_varying: bool = False
    intervals: Intervals | None = None  # from the plan, in place of `cuts`


class Link(NamedTuple):
    """`words` complete "with ... link". `level` is what η measures, before or after exp as the report shows it."""

    name: str
    words: str
    level: str


IDENTITY = Link("identity", "an identity link", "mean")
LOG = Link("log", "a log link", "rate")
LOGIT = Link("logit", "a logit link", "odds")


class OwnEffect(NamedTuple):
    """A shared effect that a family brings: its `keys` as under [effects], and its `words` for the report.

    steps: the times at which it changes, if it is a step function of the response. They fill the {} of `words`.
    """

    keys: Mapping[str, Any]
    words: str
    steps: tuple[float, ...] = ()


class Kernel(NamedTuple):
    """The log-density less `Family.constant`, its first derivative in η, and minus its second. All have η's shape."""

    value: Floats
    gradient: Floats
    curvature: Floats


class Family(ABC):
    """log p(y | η, θ) = kernel(...).value + constant(...)."""

    name: ClassVar[str]
    title: ClassVar[str]  # completes "a ... likelihood"
    link: ClassVar[Link]
    support: ClassVar[str]  # completes "the response must be ..."
    ratio: ClassVar[str] = ""  # what exp(coefficient) is called, such as "odds ratio"
    binary_ratio: ClassVar[str] = ""  # the same, if it fits 0/1 outcomes only with robust intervals
    columns: ClassVar[tuple[ResponseColumn, ...]] = ()
    takes: ClassVar[tuple[str, ...]] = ()  # the study's keys, among those of `Settings`, that apply to it
    binary: ClassVar[bool] = False  # where the study names none of `columns`, y is 0 or 1 and may be spelt yes/no
    labelled: ClassVar[bool] = False  # the response is a label, and y its index in `settings.levels`
    survival: ClassVar[bool] = False  # y is a follow-up time
    # If it answers the question `hazards`, the function of time in that check, to follow "changes with".
    time_transform: ClassVar[str] = ""
    piecewise: ClassVar[bool] = False  # a row is a subject's time y at risk in one interval, with the hazard e^η
    estimates: ClassVar[bool] = False  # the rows are themselves estimates, as in a meta-analysis
    predicts_at_y: bool = False  # a new row needs its y, from which `derived_at` places it
    partial: ClassVar[bool] = False  # it compares the rows of a stratum; see `fedinla.families.partial`
    matched: ClassVar[bool] = False  # its strata are independent, and the rows in one are not
    quadratic: ClassVar[bool] = False  # in η, so that Laplace's method is exact
    mixture: ClassVar[bool] = False  # so that the latent field may have several modes, and p(θ | y) is not smooth
    # The gradient is affine in y, so rows with one η and the same `columns` can be replaced by their mean y.
    collapsible: ClassVar[bool] = False
    # The gradient is (y − mean) over a dispersion that is 1 or its only hyperparameter squared, as [privacy] needs.
    canonical: ClassVar[bool] = False
    counts: ClassVar[bool] = False  # if `canonical`: y is a count, whose variance is its mean
    # In the order of θ. `__init__` may set them from the settings.
    hypers: tuple[Hyper, ...] = ()

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @property
    def spelling(self) -> str:
        """The study's `family`. Families that share one are told apart by the `columns` that the study names."""
        return self.name

    @property
    def has_units(self) -> bool:
        """Whether η is itself the mean, in the response's units."""
        return self.link == IDENTITY

    @property
    def effects(self) -> Mapping[str, OwnEffect]:
        return {}

    def check(self) -> None:  # noqa: B027
        """Raises InputError if the settings do not suit it."""

    def findings(self, response: Response) -> list[Finding]:
        """What in a site's subjects makes the fit doubtful, but does not stop it."""
        return []

    def undefined(self, response: Response) -> Bools:
        """The valid subjects that are left out, as if a value were missing."""
        return np.zeros(len(response.y), dtype=bool)

    def split(self, response: Response) -> Split | None:
        """The rows that these subjects become, or None if each is one row as it stands."""
        return None

    def derived_at(self, y: Floats) -> Mapping[str, Floats]:
        """The derived columns of new rows, if it `predicts_at_y`. Every y is above 0."""
        return {}

    def periods(self, times: Floats) -> tuple[Floats, Floats]:
        """If it is `piecewise`: the ends and lengths of periods of constant hazard, of which one ends at each time."""
        return np.zeros(0), np.zeros(0)

    @abstractmethod
    def valid(self, response: Response) -> Bools:
        """Which subjects lie in `support`."""

    @abstractmethod
    def kernel(self, response: Response, eta: Floats, theta: Theta) -> Kernel:
        """The hot path: few passes over η, and no overflow where the value itself is representable."""

    @abstractmethod
    def constant(self, response: Response, theta: Theta) -> Floats:
        """The part of the log-density that does not depend on η."""

    @abstractmethod
    def third(self, response: Response, eta: Floats, theta: Theta) -> Floats:
        """The third derivative of the log-density in η."""

    @abstractmethod
    def cdf(self, response: Response, eta: Floats, theta: Theta) -> Floats:
        """P(Y ≤ y)."""

    @abstractmethod
    def mean(self, eta: Floats, theta: Theta) -> Floats:
        """What a prediction on the response scale reports, for one trial. Monotone in η at each θ."""

    def size(self, response: Response) -> Floats:
        """How many outcomes with that `mean` each subject's y adds up."""
        return np.ones(len(response.y))

    def predictor_scale(self, theta: Theta) -> Floats:
        """The change of η over which the curvature varies. It is 1 unless η has units and the density is not normal."""
        return np.ones(1)

    def predictor_at(self, mean: Floats, theta: Theta) -> Floats:
        """The inverse of `mean`, by bisection; far out where no η reaches it. A closed form is quicker."""
        low, high = np.array(-_FARTHEST), np.array(_FARTHEST)
        rising = self.mean(high, theta) > self.mean(low, theta)
        for _ in range(64):
            middle = (low + high) / 2
            beyond = (self.mean(middle, theta) > mean) == rising
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        return low

    def predictor_level(self, rough: float, theta: Theta) -> float:
        """Where the default prior centres η, given the pooled mean of `rough_predictor`.

        It must follow a change of the response's unit as η itself does, at every θ.
        """
        return rough

    def known_precisions(self, response: Response) -> Floats:
        """One over each row's variance where the data state it, so that default priors can take their scale from it."""
        return np.zeros(0)

    @abstractmethod
    def rough_predictor(self, response: Response) -> Floats:
        """A finite guess at each row's η from its response alone. Its pooled mean is where the search starts."""

    # What the disclosure rules need to know. Each takes the subjects' responses, before any split.

    def informative(self, response: Response) -> Bools:
        """The subjects that count towards the least number of rows."""
        return np.ones(len(response.y), dtype=bool)

    def complements(self, response: Response) -> Mapping[str, Floats]:
        """Each of `columns` less y, by that column's name, where the sums show the difference as they show y."""
        return {}

    def alike(self, response: Response) -> Response:
        """With one outcome for all, so that the curvature varies only with what was known beforehand."""
        return response.having(np.full(len(response.y), response.y.min()))
