"""Submitting, following and fetching studies."""

from collections.abc import Iterator

import grpc

from fedinla.release import own_features
from fedinla.wire.failures import UnavailableError
from fedinla.wire.releases import statement
from fedinla.wire.states import ENDED
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla.wire.v1.federation_pb2_grpc import StudiesServicer
from fedinla_server.admission import eligible_sites
from fedinla_server.gatekeeper import caller
from fedinla_server.scheduler import Scheduler

# Progress and the end of a study are told at once. Otherwise the status is repeated this often.
_REFRESH_SECONDS = 1.0


class StudiesService(StudiesServicer):
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._store = scheduler.store

    def Submit(self, request: pb.Proposal, context: grpc.ServicerContext) -> pb.Status:
        self._scheduler.submit(request, caller(context))
        return self._scheduler.status(request.id)

    def Cancel(self, request: pb.StudyId, context: grpc.ServicerContext) -> pb.Status:
        study = self._own(request, context)
        self._scheduler.cancel(study, f"Analyst '{caller(context).name}' cancelled the study.")
        return self._scheduler.status(study)

    def List(self, request: pb.Empty, context: grpc.ServicerContext) -> pb.Statuses:
        return pb.Statuses(studies=map(self._scheduler.status, self._store.ids_of(caller(context))))

    def Watch(self, request: pb.StudyId, context: grpc.ServicerContext) -> Iterator[pb.Status]:
        study = self._own(request, context)
        run, lines = self._scheduler.runs().get(study), 0
        while context.is_active():
            over = not run or run.over.is_set()
            status = self._scheduler.status(study)
            status.progress.extend(run.progress[lines:] if run else [])
            lines += len(status.progress)
            yield status
            if status.state in ENDED:
                return
            if over or not run:
                raise UnavailableError("The coordinator is shutting down. The study resumes when it is back.")
            run.await_news(lines, _REFRESH_SECONDS)

    def GetProposal(self, request: pb.StudyId, context: grpc.ServicerContext) -> pb.Proposal:
        proposal, members = self._store.proposal(self._own(request, context)), self._scheduler.around.home.members.all()
        keys = {site: members[site].fingerprint for site in proposal.sites if site in members}
        proposal.fingerprints.update({site: key for site, key in keys.items() if key})
        return proposal

    def GetResult(self, request: pb.StudyId, context: grpc.ServicerContext) -> Iterator[pb.Chunk]:
        for data in self._store.result(self._own(request, context)):
            yield pb.Chunk(data=data)

    def GetRelease(self, request: pb.Empty, context: grpc.ServicerContext) -> pb.Release:
        return statement(own_features())

    def ListSites(self, request: pb.Empty, context: grpc.ServicerContext) -> pb.Sites:
        around, listed = self._scheduler.around, pb.Sites()
        connected = around.presence.connected()
        for name, site in eligible_sites(around.home.members.all()).items():
            version = site.release.version if site.release else ""
            budgets = around.presence.budgets.get(name, ())
            listed.sites.add(name=name, connected=name in connected, data=site.data, version=version, budgets=budgets)
        return listed

    def _own(self, request: pb.StudyId, context: grpc.ServicerContext) -> str:
        self._store.check_access(request.id, caller(context))
        return request.id
