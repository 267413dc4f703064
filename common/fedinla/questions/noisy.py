"""The releases of a study with [privacy]. Their schedule follows from the study alone.

An answer's arrays are integers. Before the noise, one row moves them together by at most `ROW_BOUND` in Euclidean norm.
Beside them, `variance` is the site's share of the noise that the guarantee needs, and depends on no row.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fedinla.errors import RefusalError
from fedinla.model.coding import fixed_columns
from fedinla.model.declared import TableLayout, declared_levels
from fedinla.questions.accounting import rho_of
from fedinla.questions.question import Arrays, Cells, Question, SetUp, Shapes
from fedinla.sites import Request
from fedinla.study import Study

FEATURE = "differential-privacy"
ROW_BOUND = 2**24
TOTALS, STEP, RESIDUALS, COUNTS, TABLE = (
    f"noisy_{each}" for each in ("totals", "step", "residuals", "counts", "table")
)
# What each entry of TOTALS is multiplied by. They are the outcome from 0 to 1, one less the outcome, whether a value
# was clamped, and the offset from 0 to 1. The first two together are no longer than 1.
TOTALS_WEIGHTS = (2 / 6**0.5, 2 / 6**0.5, 1 / 6**0.5, 1 / 6**0.5)
# What the last of a STEP's sums is multiplied by. It is the curvature's trace with w(1 − w) for each row's weight w.
SHORTFALL_WEIGHT = 0.3

# Parts of the budget. The first steps only whiten the columns, the next find the mode, and the last give the estimate.
WHITENING_SHARES, SEARCH_SHARES, FINAL_SHARES = (0.015, 0.015), (0.04, 0.04, 0.04), (0.14, 0.2, 0.24, 0.28)
_STEP_SHARES = WHITENING_SHARES + SEARCH_SHARES + FINAL_SHARES
_TOTALS_SHARE, _RESIDUAL_SHARES, _TABLE_SHARE = 0.02, (0.04, 0.08), 0.25


@dataclass(frozen=True)
class Release:
    """The `index`-th noisy answer of a study, to the question `kind`. It costs `rho` in zCDP."""

    index: int
    kind: str
    rho: float


def schedule(study: Study) -> tuple[Release, ...]:
    """All that a site ever releases for the study, in order. Empty without [privacy]."""
    if study.privacy is None:
        return ()
    shares: list[tuple[str, float]] = []
    if study.privacy.areas:
        shares = [(COUNTS, 1.0)]
    elif study.has_model:
        shares = [(TOTALS, _TOTALS_SHARE), *((STEP, share) for share in _STEP_SHARES)]
        shares += [(RESIDUALS, share) for share in _RESIDUAL_SHARES if study.distribution.hypers]
    shares += [(TABLE, _TABLE_SHARE)] if study.describe else []
    unit = rho_of(study.privacy.epsilon, study.privacy.delta) / sum(share for _, share in shares)
    return tuple(Release(index, kind, share * unit) for index, (kind, share) in enumerate(shares))


def release_of(study: Study, request: Request) -> Release:
    """Raises RefusalError unless the request is for a release in the schedule."""
    number = request.arrays["release"].ravel().tolist() if "release" in request.arrays else []
    for release in schedule(study):
        if number == [release.index] and request.kind == release.kind:
            return release
    raise RefusalError("The request is for no release that the approved study's [privacy] allows.")


def noise_sd(study: Study, rho: float) -> float:
    """That which a release at this cost needs, in units of `ROW_BOUND`."""
    assert study.privacy
    return study.privacy.most_rows / math.sqrt(2 * rho)


def _coefficients(known: SetUp) -> int:
    return len(fixed_columns(known.study, declared_levels(known.study, known.plan.sites)))


def _step(known: SetUp) -> tuple[Shapes, Shapes]:
    size = _coefficients(known)
    return {"point": (size,), "whitening": (size, size), "mix": (1,)}, {"sums": (size + 1,), "products": (size, size)}


def _counts(known: SetUp) -> tuple[Shapes, Shapes]:
    assert known.study.privacy and known.study.privacy.areas
    return {}, {"sums": (len(next(iter(known.study.privacy.areas.values()))), 1)}


def _question(name: str, words: str, shapes: Callable[[SetUp], tuple[Shapes, Shapes]]) -> Question[SetUp]:
    def with_release(known: SetUp, _: Arrays) -> tuple[Shapes, Shapes]:
        takes, expects = shapes(known)
        return takes | {"release": (1,)}, expects | {"variance": (1,)}

    return Question(
        name,
        f"with noise, {words}",
        with_release,
        Cells(0),
        answered_in="noisy.contributions",
        set_up=True,
        feature=FEATURE,
        applies=lambda study: any(release.kind == name for release in schedule(study)),
    )


QUESTIONS = (
    _question(
        TOTALS,
        "once, the numbers of rows and of rows with a value out of range, and the sums of the response and the offset",
        lambda known: ({}, {"sums": (len(TOTALS_WEIGHTS),)}),
    ),
    _question(
        STEP,
        f"{len(_STEP_SHARES)} times, the log-likelihood's gradient and curvature, with a bound on each row's part",
        _step,
    ),
    _question(
        RESIDUALS,
        f"{len(_RESIDUAL_SHARES)} times, the sum of the squared residuals, with a bound on each",
        lambda known: ({"point": (_coefficients(known),), "cap": (1,)}, {"sums": (1,)}),
    ),
    _question(COUNTS, "once, the number of cases in each area", _counts),
    _question(
        TABLE,
        "once, the counts and sums of the described columns in each group",
        lambda known: ({}, {"sums": TableLayout.of(known.study, known.plan.sites).shape}),
    ),
)
