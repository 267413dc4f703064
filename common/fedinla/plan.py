"""What the set-up rounds agree on. With the study it fixes the model, at the coordinator and at every site."""

import base64
import zlib
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    FiniteFloat,
    NonNegativeInt,
    PositiveFloat,
    ValidationError,
    model_validator,
)

from fedinla.arrays import Bools, Floats, Ints
from fedinla.errors import InputError

MAX_CUTS = 500
MAX_LEVELS, MAX_STEPS, MAX_TIMES = 100, 2_000, 20  # of a described factor, of its time grid, and to report
# The first release knows no other keys and refuses them, so later ones are written only where they are used.
_FIRST_KEYS = ("sites", "factors", "groups", "rows", "rows_left_out", "private", "nesting", "columns", "predictors")


class Moments(BaseModel):
    """Pooled over all rows. `sd` is 0 for a constant."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    mean: FiniteFloat
    sd: FiniteFloat = 0.0


class SlopeBasis(BaseModel):
    """A random term's columns times `matrix` are its centred columns, whose root mean squares are `sizes`."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    matrix: tuple[tuple[FiniteFloat, ...], ...]
    sizes: tuple[FiniteFloat, ...]


class Transform(BaseModel):
    """What fixes the columns of scale, poly, ns or s, with z = (x − centre) / scale. See `fedinla.model.transforms`.

    knots:        of a spline, with the boundary's two. A polynomial's are only where it is drawn.
    alpha, norms: the recurrence of orthogonal polynomials in z.
    trend:        the coefficients of 1 and z that are taken off each column of a smooth.
    beyond:       how many rows of later batches lie outside the knots that the first batch gave.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    centre: FiniteFloat = 0.0
    scale: FiniteFloat = Field(default=1.0, gt=0)
    knots: tuple[FiniteFloat, ...] = ()
    alpha: tuple[FiniteFloat, ...] = ()
    norms: tuple[PositiveFloat, ...] = ()
    trend: tuple[tuple[FiniteFloat, ...], ...] = ()
    beyond: NonNegativeInt = 0


class Intervals(BaseModel):
    """Those of a baseline hazard whose `cuts` are pooled quantiles of the event times.

    tied, slack:   for each cut, the number of events at one time on it, if many, and how far below it that may be.
    events, times: for each interval, about how many events it has, and their median time.
    alone:         for each interval, the mean of 1 / the number of events in an event's own stratum there.
    merged:        the number of cuts that were dropped for the sites' policies.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    cuts: tuple[FiniteFloat, ...] = Field(max_length=MAX_CUTS)
    tied: tuple[FiniteFloat, ...]
    slack: tuple[FiniteFloat, ...]
    events: tuple[FiniteFloat, ...]
    times: tuple[FiniteFloat, ...]
    alone: tuple[Annotated[float, Field(ge=0, le=1)], ...]
    merged: NonNegativeInt = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        lengths = {len(self.cuts), len(self.tied), len(self.slack)}
        lengths |= {len(self.events) - 1, len(self.times) - 1, len(self.alone) - 1}
        if len(lengths) > 1 or min(self.cuts, default=0) < 0 or (np.diff(self.cuts) <= 0).any():
            raise ValueError("the cuts must increase, and the lists must fit them")
        # A site's review sees the rows that the cuts make, but not what these would do to their times at risk.
        is_slight = np.array(self.slack) <= np.diff([0, *self.cuts])
        if not (is_slight.all() and (np.array(self.tied) <= np.array(self.events[:-1]) + 1).all()):
            raise ValueError("the ties must lie within their intervals")
        return self


class Counts(BaseModel):
    """Sums over the sites, for the flow of rows.

    outside:      the rows that the subset or a weight of 0 excludes.
    withholding:  the sites that did not give that number.
    unidentified: the sites that take each row for a person, as their policy names no column for that.
    time:         at risk.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    outside: NonNegativeInt
    withholding: NonNegativeInt
    people: NonNegativeInt
    unidentified: NonNegativeInt
    events: NonNegativeInt
    time: FiniteFloat

    @classmethod
    def of(cls, sums: Floats) -> Self:
        *whole, time = sums.tolist()
        return cls(**dict(zip(cls.model_fields, [*map(round, whole), time], strict=True)))

    @property
    def sums(self) -> Floats:
        return np.array(list(self.model_dump().values()), dtype=float)


class Described(BaseModel):
    """What fixes the answers for [describe].

    levels:      of each column that is a factor. The others are numbers.
    step, steps: the finest time grid has so many regular cuts, and one at each of the `times` that are reported.
    competing:   the event's column has other causes.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    levels: dict[str, Annotated[tuple[str, ...], Field(max_length=MAX_LEVELS)]]
    weight_unit: FiniteFloat = Field(gt=0)
    step: FiniteFloat = Field(default=1.0, gt=0)
    steps: int = Field(default=0, ge=0, le=MAX_STEPS)
    times: tuple[Annotated[FiniteFloat, Field(gt=0)], ...] = Field(default=(), max_length=MAX_TIMES)
    competing: bool = False


class Plan(BaseModel):
    """Each round of the set-up fills in more of it. Everything here is pooled over the sites.

    factors:    levels of each factor in the formulas, the reference first.
    groups:     labels of each shared grouping, by its columns joined with ':'.
    private:    number of groups of each private term.
    nesting:    the private terms from the outermost in; empty if they are crossed.
    columns:    moments of each fixed and random-slope column, by coefficient name.
    predictors: moments of a rough guess at the linear predictor less its offset, by variant.
    transforms: of each call of scale, poly, ns or s that takes something from the rows, by its spelling.
    intervals:  of the baseline hazard, if the study gives no cuts.
    unseen:     the labels that conditions name and no site has, each after its column.
    weight_unit: the sampling weight that counts as one row.
    counts:     of the rows, from format 2 on.
    described:  once the fit is done, if the study has [describe].
    format:     1 is the first release's, whose default priors depend on origins. 2 adds the three keys below.
    basis:      makes the centred and scaled fixed columns orthonormal; see `packed_triangle`.
    slopes:     for each random term whose hyperparameters are those of centred columns.
    precisions: the mean of one over the rows' known variances, by variant.

    Format 3 adds those that make the layout sparse; see `fedinla.inla.layout`. Their numbers are `packed_integers`.

    anonymous:  for each private term whose groups have nodes, the beginnings of their tags, in the nodes' order.
    crossed:    the effects between which the layout has only the `pairs` of nodes that some row has.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    sites: tuple[str, ...]
    factors: dict[str, tuple[str, ...]] = {}
    groups: dict[str, tuple[str, ...]] = {}
    rows: NonNegativeInt = 0
    rows_left_out: NonNegativeInt = 0
    private: dict[str, NonNegativeInt] = {}
    nesting: tuple[str, ...] = ()
    columns: dict[str, Moments] = {}
    predictors: dict[str, Moments] = {}
    transforms: dict[str, Transform] = {}
    intervals: Intervals | None = None
    unseen: tuple[tuple[str, str], ...] = ()
    weight_unit: FiniteFloat = Field(default=1.0, gt=0)
    counts: Counts | None = None
    described: Described | None = None
    format: Literal[1, 2, 3] = 1
    basis: str = ""
    slopes: dict[str, SlopeBasis] = {}
    precisions: dict[str, FiniteFloat] = {}
    anonymous: dict[str, str] = {}
    crossed: tuple[tuple[str, str], ...] = ()
    pairs: str = ""

    def to_json(self) -> str:
        unused = {key for key, field in Plan.model_fields.items() if getattr(self, key) == field.default}
        return self.model_dump_json(exclude=unused - set(_FIRST_KEYS))

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        try:
            return cls.model_validate_json(text)
        except ValidationError:
            raise InputError("The plan of the study is malformed. Check that all run the same release.") from None


def packed_triangle(matrix: Floats) -> str:
    """The upper triangle, row by row, as little-endian doubles in base 64. Decimals would not fit into a message."""
    matrix = matrix[_upper(len(matrix))].astype("<f8", copy=False)  # lets go of the square before encoding
    return base64.b64encode(matrix.data).decode()


def unpacked_triangle(text: str, size: int) -> Floats:
    """Raises ValueError unless it is a finite, invertible triangle of that size."""
    matrix = np.zeros((size, size))
    matrix[_upper(size)] = np.frombuffer(base64.b64decode(text), "<f8").reshape(size * (size + 1) // 2)
    if not (np.isfinite(matrix).all() and matrix.diagonal().all()):
        raise ValueError
    return matrix


def packed_integers(values: Ints) -> str:
    """Their differences as little-endian 64-bit integers, first bytes first, deflated and in base 64."""
    planes = np.diff(values, prepend=0).astype("<i8").view(np.uint8).reshape(-1, 8).T
    return base64.b64encode(zlib.compress(planes.tobytes())).decode() if len(values) else ""


def unpacked_integers(text: str, most: int) -> Ints:
    """Raises ValueError unless they are whole, and no more than `most`."""
    inflater = zlib.decompressobj()
    try:
        content = inflater.decompress(base64.b64decode(text), 8 * most + 1)
    except zlib.error:
        raise ValueError from None
    if text and not inflater.eof:
        raise ValueError
    planes = np.frombuffer(content, np.uint8).reshape(8, len(content) // 8)
    return np.cumsum(np.ascontiguousarray(planes.T).view("<i8"))


def _upper(size: int) -> Bools:
    """A mask, since the triangle's indices would take as much memory as the matrix."""
    return ~np.tri(size, k=-1, dtype=bool)
