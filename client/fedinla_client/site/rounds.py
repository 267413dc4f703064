"""A site's end of the Work stream."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from queue import SimpleQueue

import numpy as np

from fedinla.consortium.link import Link
from fedinla.consortium.member import Member
from fedinla.errors import FitError, RefusalError
from fedinla.questions import question_named
from fedinla.questions.joined import kinds_in
from fedinla.questions.question import plain_name
from fedinla.sites import Request, Summary
from fedinla.wire import codec, limits
from fedinla.wire.masking import Masker, MaskSpentError
from fedinla.wire.masking.widths import read_widths
from fedinla.wire.pieces import Receiver
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_client.site.checks import Checker
from fedinla_client.site.local_study import LocalStudy
from fedinla_client.site.noisy_study import NoisyStudy


class Answerer:
    """Outlives streams. It keeps its masking key and its last answer, so a cut connection costs only the resending."""

    def __init__(self, local: LocalStudy | NoisyStudy, member: Member, pins: Mapping[str, str]) -> None:
        local.freeze()
        self._local = local
        self._member = member
        self._pins = local.pins if isinstance(local, NoisyStudy) and local.pins else pins
        self._masker = self._new_masker() if local.terms.secure_aggregation else None
        self._last = -1, Request(""), Summary()
        self.interrupt: Callable[[], object] = lambda: None  # ends the open stream, from any thread

    def work(self, link: Link) -> None:
        """Answers until the stream ends."""
        outbox: SimpleQueue[Iterable[pb.FromSite] | None] = SimpleQueue()
        offer = self._masker.offer if self._masker else b""
        seat = pb.Seat(id=self._local.terms.id, data_tag=self._local.data_tag, mask_offer=offer)
        outbox.put([pb.FromSite(seat=seat)])
        with link.calling():
            stream = link.participation.Work(chain.from_iterable(iter(outbox.get, None)))
            self.interrupt = stream.cancel
            try:
                for reply in self._replies(stream):
                    outbox.put(reply)
            except MaskSpentError:
                # The next stream offers a new key, which makes the coordinator start the round afresh.
                self._masker = self._new_masker()
            except codec.StreamEndedError:
                pass
            finally:
                outbox.put(None)
                stream.cancel()

    def _replies(self, messages: Iterator[pb.ToSite]) -> Iterator[Iterable[pb.FromSite]]:
        plan, receiver = "", Receiver()
        roster: Mapping[str, bytes] = {}
        local, name = self._local, self._member.identity.name
        checker = Checker(local, name, self._masker) if isinstance(local, LocalStudy) else None
        for message in messages:
            if message.HasField("roster"):
                roster = dict(message.roster.mask_offers)
                continue
            if checker and message.HasField("relay"):
                yield checker.reply(message.relay, messages, roster)
                continue
            if not message.HasField("question"):
                raise codec.MalformedError("The coordinator sent a message where a question was due.")
            question = message.question
            plan = question.plan if question.HasField("plan") else plan
            request = codec.read_request(question, plan, messages, receiver)
            widths = read_widths(question, request.expects)
            if widths and not set(map(plain_name, widths)) <= question_named(kinds_in(request.kind)[0]).rounded:
                raise RefusalError("The request asks to round a sum that must be exact. Do all run one release?")
            summary = self._summary(question.round, request)
            if self._masker:
                payload = self._masker.mask(request, summary.arrays, roster, question.attempt, widths)
            else:
                payload = b"".join(codec.pack(summary.arrays))
            header = pb.Answer(attempt=question.attempt, size=len(payload), labels=codec.encode_labels(summary.labels))
            limits.check_limit(header.ByteSize(), limits.STUDY_BYTES, "bytes of labels in the answer")
            self._local.sending(request, summary, payload)
            yield chain([pb.FromSite(answer=header)], (pb.FromSite(chunk=data) for data in codec.chunks([payload])))

    def _summary(self, number: int, request: Request) -> Summary:
        last_number, last_request, summary = self._last
        if number != last_number or not _same(request, last_request):
            summary = self._local.answer(request)
            _check_answer(summary, request)
            self._last = number, request, summary
        return summary

    def _new_masker(self) -> Masker:
        terms, me = self._local.terms, self._member
        binding, name = terms.digest.encode(), me.identity.name
        checks_total = self._local.checks_total
        return Masker(binding, name, terms.sites, me.certificate, me.key, me.authority, self._pins, checks_total)


def _same(one: Request, other: Request) -> bool:
    def header(request: Request) -> Sequence[object]:
        return request.kind, request.plan, request.expects, request.wide, sorted(request.arrays)

    return header(one) == header(other) and all(np.array_equal(a, other.arrays[n]) for n, a in one.arrays.items())


def _check_answer(summary: Summary, request: Request) -> None:
    if {name: np.shape(array) for name, array in summary.arrays.items()} != request.expects:
        raise RefusalError("The request expects other arrays than this site's answer has. Check that versions agree.")
    if not all(np.isfinite(array).all() for array in summary.arrays.values()):
        raise FitError("The answer holds a number that is not finite. Look for extreme values in the data.")
