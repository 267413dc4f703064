"""The coordinator's end of one Work stream."""

from collections.abc import Iterator, Mapping

from fedinla.wire.codec import MalformedError, StreamEndedError, chunks, decode_labels, pack, read_chunks
from fedinla.wire.limits import ANSWER_BYTES
from fedinla.wire.pieces import Sender
from fedinla.wire.relay import chunks_of, read_sealed, sizes_of
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_server.rounds.exchange import Attempt, Exchange, Seat, Step


def converse(exchange: Exchange, seat: Seat, messages: Iterator[pb.FromSite]) -> Iterator[pb.ToSite]:
    """Questions out and answers in, by turns. The plan and the roster are sent only when they change."""
    plan, sender = "", Sender()
    roster: Mapping[str, bytes] = {}
    for attempt in exchange.attempts(seat):
        if attempt.roster != roster:
            roster = attempt.roster
            yield pb.ToSite(roster=pb.Roster(mask_offers=roster))
        if isinstance(attempt, Step):
            yield from _relay(exchange, seat, attempt, messages)
            continue
        header = pb.ToSite(question=attempt.question)
        if attempt.request.plan != plan:
            header.question.plan = plan = attempt.request.plan
        pieces, payload = sender.send(attempt.pieces)
        header.question.pieces.extend(pieces)
        yield header
        for data in chunks(payload if pieces else pack(attempt.request.arrays)):
            yield pb.ToSite(chunk=data)
        _take_answer(exchange, seat, attempt, messages)


def _relay(exchange: Exchange, seat: Seat, step: Step, messages: Iterator[pb.FromSite]) -> Iterator[pb.ToSite]:
    header, inbox = pb.ToSite(relay=step.header), step.inboxes[seat.site]
    header.relay.sizes.update(sizes_of(inbox))
    yield header
    yield from (pb.ToSite(chunk=data) for data in chunks_of(inbox))
    if (reply := next(messages, None)) is None:
        raise StreamEndedError
    if not reply.HasField("relay"):
        raise MalformedError("A message came where a step of the check was due.")
    exchange.relayed(seat, step, read_sealed(reply.relay, messages))


def _take_answer(exchange: Exchange, seat: Seat, attempt: Attempt, messages: Iterator[pb.FromSite]) -> None:
    while (answer := _next_answer(messages)).attempt != attempt.question.attempt:
        for _ in read_chunks(messages, answer.size):
            pass  # Late, repeated or stale.
    if answer.size != attempt.total.size:
        raise MalformedError(
            f"An answer has {answer.size:,} bytes where the question calls for {attempt.total.size:,}."
        )
    for offset, data in read_chunks(messages, answer.size):
        exchange.add(seat, attempt, offset, data)
    exchange.complete(seat, attempt, decode_labels(answer), answer.ByteSize() + answer.size)


def _next_answer(messages: Iterator[pb.FromSite]) -> pb.Answer:
    message = next(messages, None)
    if message is None:
        raise StreamEndedError
    if not message.HasField("answer"):
        raise MalformedError("A message came where an answer was due.")
    if message.answer.size > 4 * ANSWER_BYTES:
        raise MalformedError(f"An answer announces {message.answer.size:,} bytes, which is over the limit.")
    return message.answer
