"""Everything that a site is ever asked. Each module lists the requests that one method adds."""

from fedinla.questions import consensus, exact, recursive
from fedinla.questions.exact import (
    CRITERIA,
    MAX_NUMBERS,
    MAX_ORDER,
    MAX_QUADRATURE_NODES,
    SET_UP,
    model_request,
    set_up_request,
)

DESCRIPTIONS = exact.DESCRIPTIONS | consensus.DESCRIPTIONS | recursive.DESCRIPTIONS


def kinds_of(method: str) -> set[str]:
    """What a study that is approved for that method may ask."""
    added = {"consensus": consensus.DESCRIPTIONS, "recursive": recursive.DESCRIPTIONS}
    return {*exact.DESCRIPTIONS, *added.get(method, ())}


__all__ = [
    "CRITERIA",
    "DESCRIPTIONS",
    "MAX_NUMBERS",
    "MAX_ORDER",
    "MAX_QUADRATURE_NODES",
    "SET_UP",
    "consensus",
    "kinds_of",
    "model_request",
    "recursive",
    "set_up_request",
]
