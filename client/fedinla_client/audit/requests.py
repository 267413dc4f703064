"""A request and its answer, as the audit log records them."""

import hashlib

from fedinla.questions import QUESTIONS
from fedinla.questions.joined import kinds_in, separated
from fedinla.questions.question import count_points
from fedinla.sites import Request, Summary
from fedinla.wire.masking import request_digest
from fedinla_client.audit.arguments import arguments_of
from fedinla_client.audit.events import Answered, Asked

_UNKNOWN = "no question that this version knows"


def meaning_of(request: Request) -> str:
    return "; and ".join(QUESTIONS[kind].words if kind in QUESTIONS else _UNKNOWN for kind in kinds_in(request.kind))


def asking(request: Request, meaning: str, plan: str) -> Asked:
    return Asked(
        digest=request_digest(request).hex(),
        question=request.kind[:80],
        meaning=meaning,
        points=sum(count_points(each.arrays) for each in separated(request)),
        arguments=arguments_of(request.arrays),
        plan=plan,
    )


def answering(request: Request, summary: Summary, payload: bytes, masked: bool) -> Answered:
    return Answered(
        digest=hashlib.sha256(payload).hexdigest(),
        request=request_digest(request).hex(),
        question=request.kind,
        size=len(payload),
        shapes={name: array.shape for name, array in summary.arrays.items()},
        masked=masked,
        labels={column: tuple(sorted(labels)) for column, labels in summary.labels.items()},
    )
