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

__all__ = [
    "CRITERIA",
    "DESCRIPTIONS",
    "MAX_NUMBERS",
    "MAX_ORDER",
    "MAX_QUADRATURE_NODES",
    "SET_UP",
    "consensus",
    "model_request",
    "recursive",
    "set_up_request",
]
