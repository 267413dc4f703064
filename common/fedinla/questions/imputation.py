"""The questions behind multiple imputation, and how one request asks a question of several completed data sets.

No imputed value travels. A request has the chain so far, from which a site works out its own: `incomplete` flags the
columns that the chain visits, and row m of `coefficients` has those of every step of imputation m, end to end.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from fedinla.arrays import Floats
from fedinla.errors import RefusalError
from fedinla.model import Model
from fedinla.model.imputation import Equation, equations_of
from fedinla.questions.exact import MAX_NUMBERS
from fedinla.questions.question import MODEL_CELLS, SEPARATOR, Arrays, Question, Shapes
from fedinla.sites import Request

T = TypeVar("T")

FEATURE = "imputation"
_CHAIN = ("incomplete", "coefficients")
_MISFIT = "The imputation models do not fit the study. Check that all run the same release."


def steps_of(model: Model, arrays: Arrays) -> tuple[list[tuple[Equation, Floats]], list[Equation]]:
    """The steps that the request has made, each with its coefficients (imputations, predictors, targets), and the rest.

    Raises RefusalError unless they fit the study.
    """
    equations, count = equations_of(model), model.study.imputation.count
    flags, given = (arrays.get(name, np.zeros(0)) for name in _CHAIN)
    if flags.shape != (len(equations.each),) or given.shape[:-1] != (count,) or not (np.abs(given) < 1e100).all():
        raise RefusalError(_MISFIT)
    made, rest = [], equations.schedule((flags > 0).tolist())
    while given.size:
        if not rest or given.shape[1] < (width := math.prod(rest[0].shape)):
            raise RefusalError(_MISFIT)
        made.append((rest[0], given[:, :width].reshape(count, *rest[0].shape)))
        given, rest = given[:, width:], rest[1:]
    return made, rest


def _gaps(model: Model, _: Arrays) -> tuple[Shapes, Shapes]:
    """`values` counts the gaps of each column, in `rows` rows. `squares` are around the site's own means."""
    equations = equations_of(model)
    return {}, {"rows": (1,), "values": (len(equations.each),), "squares": (equations.size,)}


def _regress(model: Model, arrays: Arrays) -> tuple[Shapes, Shapes]:
    """For the next step, over the rows that have its column: `products` around the site's means, in `units`."""
    if not (rest := steps_of(model, arrays)[1]):
        raise RefusalError(_MISFIT)
    width = len(rest[0].indices)
    takes = {name: arrays[name].shape for name in _CHAIN} | {"units": (width,)}
    return takes, {"freedom": (1,), "products": (model.study.imputation.count, width, width)}


def side_by_side(requests: Mapping[int, Request], chain: Arrays) -> Request:
    """One request from those of several imputations, which have one kind and plan."""
    arrays = {**chain, **numbered({m: each.arrays for m, each in requests.items()})}
    expects = numbered({m: each.expects for m, each in requests.items()})
    compact = numbered({m: each.compact for m, each in requests.items()})
    return _within_limit(replace(next(iter(requests.values())), arrays=arrays, expects=expects, compact=compact))


def is_side_by_side(request: Request) -> bool:
    return any(SEPARATOR in name for name in request.expects)


def by_imputation(request: Request, count: int) -> dict[int, Request]:
    """The inverse of `side_by_side`."""
    each = {m: replace(request, arrays=part(request.arrays, m), expects=part(request.expects, m)) for m in range(count)}
    asked = {m: own for m, own in each.items() if own.expects}
    if sum(len(own.expects) for own in asked.values()) != len(_within_limit(request).expects):
        raise RefusalError(_MISFIT)
    return asked


def numbered(parts: Mapping[int, Mapping[str, T]]) -> dict[str, T]:
    return {f"{m}{SEPARATOR}{name}": value for m, named in parts.items() for name, value in named.items()}


def part(named: Mapping[str, T], imputation: int) -> dict[str, T]:
    prefix = f"{imputation}{SEPARATOR}"
    return {name.removeprefix(prefix): value for name, value in named.items() if name.startswith(prefix)}


def _within_limit(request: Request) -> Request:
    if sum(map(math.prod, request.expects.values())) > MAX_NUMBERS:
        raise RefusalError(
            f"The answers for all imputations are more than {MAX_NUMBERS:,} numbers. Lower `count` under [imputation]."
        )
    return request


GAPS = Question[Model](
    "gaps",
    "how many values of each covariate are imputed, and the sums of squares of the imputation models' columns",
    _gaps,
    MODEL_CELLS,
    answered_in="imputation.answers",
    wide=True,
    feature=FEATURE,
    applies=lambda study: study.imputes,
)
REGRESS = Question[Model](
    "regress",
    "for each imputation, the sums of squares and products of the covariates and the outcome, over the rows that have "
    "an incomplete column; the fit's sums are then sent once for each completed data set",
    _regress,
    MODEL_CELLS,
    answered_in="imputation.answers",
    feature=FEATURE,
    applies=lambda study: study.imputes,
)
QUESTIONS = (GAPS, REGRESS)
