"""What a likelihood provides. Every method is pointwise and broadcasts its arguments against one another."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from fedinla.arrays import Bools, Floats
from fedinla.hypers import Hyper

Extra = Literal["trials", "event", "variance"]
Theta = Sequence[Floats]  # one array for each of the family's hyperparameters, on the internal scale


@dataclass(frozen=True)
class Response:
    """The response `y`, and the family's one further column (`Family.extra`), or ones if the study names none."""

    y: Floats
    extra: Floats


class Kernel(NamedTuple):
    """The log-density less `Family.constant`, its first derivative in η, and minus its second. All have η's shape."""

    value: Floats
    gradient: Floats
    curvature: Floats


class Family(ABC):
    """log p(y | η, θ) = kernel(...).value + constant(...)."""

    name: ClassVar[str]
    link: ClassVar[Literal["identity", "log", "logit", "cloglog"]]
    support: ClassVar[str]  # completes "the response must be ..."
    ratio: ClassVar[str] = ""  # what exp(coefficient) is called, such as "odds ratio"
    hypers: ClassVar[tuple[Hyper, ...]] = ()
    extra: ClassVar[Extra | None] = None
    needs_extra: ClassVar[bool] = False
    binary: ClassVar[bool] = False  # without the extra column the response is 0 or 1, and may be spelt yes/no
    quadratic: ClassVar[bool] = False  # in η, so that Laplace's method is exact
    mixture: ClassVar[bool] = False  # so that the latent field may have several modes, and p(θ | y) is not smooth
    # The gradient is affine in y, so rows with one η and one `extra` can be replaced by their mean response.
    collapsible: ClassVar[bool] = False

    @abstractmethod
    def valid(self, response: Response) -> Bools:
        """Which rows lie in `support`."""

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
        """What a prediction on the response scale reports, for one trial. Monotone in η."""

    @abstractmethod
    def rough_predictor(self, response: Response) -> Floats:
        """A finite guess at each row's η from its response alone. Its pooled mean is where the search starts."""
