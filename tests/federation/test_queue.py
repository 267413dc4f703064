"""More studies, watchers and sites than the coordinator has threads for."""

from contextlib import ExitStack
from queue import SimpleQueue

import pytest

from fedinla.consortium.analyst import propose
from fedinla.errors import RefusalError
from fedinla.wire.failures import UnavailableError
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_client.site.folder import StudyFolder
from fedinla_server.probe import check_health
from tests.federation.consortium import QUICK, Consortium, assert_same_posterior, fit_locally
from tests.federation.processes import until


@pytest.fixture
def small(tmp_path):
    """Has room for the Work streams of two studies with three sites."""
    with Consortium(tmp_path, open_calls=16) as running:
        yield running


def queued(consortium):
    return consortium.coordinator.scheduler.around.queue.waiting()


@pytest.mark.slow
def test_studies_past_the_cap_wait_their_turn_and_cancel_and_health_still_answer(small):
    small.serve()
    with ExitStack() as held:
        for _ in range(2):
            held.enter_context(small.lending(propose(QUICK.to_json(), "exact", "rows")))()
        studies = []
        for _ in range(5):  # With the two, they would need 21 streams.
            studies.append(small.submit())
            until(lambda: queued(small) == studies)
        link = held.enter_context(small.members["ada"].connect())
        watchers = [link.studies.Watch(pb.StudyId(id=studies[1])) for _ in range(20)]
        assert all("number 2 in its queue" in next(each).trouble for each in watchers)
        check_health(small.home, small.home.advertise)
        assert small.analyst.cancel(studies.pop(0)).state == pb.STATE_CANCELLED
        StudyFolder(small.members["UK"].home, withdrawn := studies.pop()).withdraw("a steward")
        assert "has withdrawn" in small.ended(withdrawn).failure.message
        assert queued(small) == studies
    reference = fit_locally(QUICK)
    for study in studies:
        assert_same_posterior(small.result(study), reference)


def test_a_study_or_a_site_that_can_never_fit_is_told_so(small):
    members = [small.join(f"site {number}") for number in range(5)]
    with pytest.raises(RefusalError, match=r"has 5 sites.* 4 connect at once.*--open-calls"):
        small.submit(sites=[member.identity.name for member in members])
    with ExitStack() as held:
        links = [held.enter_context(member.connect()) for member in members]
        streams = [link.participation.Attend(pb.Offer()) for link in links[:4]]
        assert all(next(each) == pb.Agenda() for each in streams)
        with pytest.raises(UnavailableError, match="--open-calls"), links[4].calling():
            next(links[4].participation.Attend(pb.Offer()))


def test_a_site_that_never_answers_keeps_no_thread_once_the_study_is_cancelled(small):
    north = small.join("north")
    study = small.submit(sites=["north"])
    outbox = SimpleQueue()
    outbox.put(pb.FromSite(seat=pb.Seat(id=study)))
    with north.connect() as link:
        link.participation.Report(pb.Position(id=study, stance=pb.Position.STANCE_ACCEPTED))
        stream = link.participation.Work(iter(outbox.get, None))
        assert next(stream).HasField("question")
        small.analyst.cancel(study)
        until(stream.done)
    outbox.put(None)
