"""What an audit log records. These fields are a stored format: changing them needs a new `FORMAT`."""

import math
from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

FORMAT = 3


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="strings")


class Proposed(_Record):
    kind: Literal["proposed"] = "proposed"
    digest: str
    analyst: str
    dataset: str
    formula: str
    method: str
    columns: tuple[str, ...]
    sites: tuple[str, ...]
    secure_aggregation: bool


class Decided(_Record):
    kind: Literal["decided"] = "decided"
    digest: str  # of the proposal
    approved: bool
    by: str  # "steward" or "policy"
    reason: str = ""
    who: str = ""  # the steward's account and name
    rows: str = ""  # a keyed digest of the rows that it holds for


class Held(_Record):
    """The study waits for the steward. `remedy` is all that the analyst is told."""

    kind: Literal["held"] = "held"
    reasons: tuple[str, ...]
    remedy: str


class Withdrawn(_Record):
    kind: Literal["withdrawn"] = "withdrawn"
    who: str


class Closed(_Record):
    kind: Literal["closed"] = "closed"
    state: str


class Argument(_Record):
    """One array of a request. `values` has a row for each point, if it holds points."""

    shape: tuple[int, ...]
    low: float
    high: float
    values: tuple[tuple[float, ...], ...]


class Asked(_Record):
    """`meaning` is kept in words, so that the log stays readable after the question has been changed or retired."""

    kind: Literal["asked"] = "asked"
    digest: str
    question: str
    meaning: str
    points: int
    arguments: dict[str, Argument] = {}
    plan: str = ""  # as JSON, unless it is that of an earlier request


class Answered(_Record):
    kind: Literal["answered"] = "answered"
    digest: str  # of the bytes sent
    request: str  # the digest of what was asked
    question: str
    size: int
    shapes: dict[str, tuple[int, ...]]
    masked: bool
    labels: dict[str, tuple[str, ...]]


class Checked(_Record):
    """The total over these sites keeps the rules. `subject` is a digest of the design and of this site's limits.

    `withheld` has the flags on which the sites agreed for [describe], as digits, so that they outlast a restart.
    """

    kind: Literal["checked"] = "checked"
    subject: str
    sites: tuple[str, ...]
    withheld: dict[str, str] = {}


class Charge(_Record):
    """A private study's cost to a data set. The ledger holds these too.

    source:   a digest of where the rows are, by which the data set is known under another name.
    costs:    of each release in its schedule, in zCDP.
    released: how many of those may have left. While it `is_open`, all are reserved.
    """

    digest: str
    dataset: str
    source: str
    person: str
    costs: tuple[Annotated[float, Field(gt=0, allow_inf_nan=False)], ...]
    released: int = Field(default=0, ge=0)
    is_open: bool = True

    @property
    def rho(self) -> float:
        return math.fsum(self.costs if self.is_open else self.costs[: self.released])

    def is_of(self, dataset: str, source: str) -> bool:
        return self.dataset == dataset or self.source == source

    def closed(self, released: int) -> Self:
        return self.model_copy(update={"released": released, "is_open": False})


class Charged(_Record):
    """Once when the cost is reserved, and once when it is final. Without a budget, there is no `epsilon_left`."""

    kind: Literal["charged"] = "charged"
    charge: Charge
    epsilon_left: float | None


class Stopped(_Record):
    kind: Literal["stopped"] = "stopped"
    message: str


class Repaired(_Record):
    """Takes the place of an entry that a crash left unfinished."""

    kind: Literal["repaired"] = "repaired"
    size: int


Event = Proposed | Held | Decided | Withdrawn | Closed | Asked | Answered | Checked | Charged | Stopped | Repaired


class Entry(_Record):
    format: int
    time: AwareDatetime
    study: str
    event: Annotated[Event, Field(discriminator="kind")]


def format_of(event: Event) -> int:
    """So that the second release still reads the log of a site that has had no private study."""
    return FORMAT if isinstance(event, Charged) else 2
