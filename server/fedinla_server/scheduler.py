"""The coordinator's open studies."""

import threading
from collections import Counter

from fedinla.errors import InputError, RefusalError
from fedinla.wire import limits
from fedinla.wire.certificates import Identity
from fedinla.wire.daemons import log
from fedinla.wire.states import ENDED
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_server.admission import admit
from fedinla_server.run import Run, Surroundings


class Scheduler:
    """Resumes every study that the store holds open."""

    def __init__(self, surroundings: Surroundings) -> None:
        self.around = surroundings
        self.store = surroundings.store
        self._lock = threading.RLock()
        self._runs = {study: Run(self.store.proposal(study), surroundings) for study in self.store.open_ids()}
        self._work_of_ended: Counter[str] = Counter()
        # Before any site connects, since a site opens Work for every study that was running.
        for study, run in self._runs.items():
            if self.store.status(study).state == pb.STATE_RUNNING:
                surroundings.queue.join(study, len(run.exchange.sites))

    def resume(self) -> None:
        for study, run in self.runs().items():
            log("study resumed", study=study)
            run.start()

    def runs(self) -> dict[str, Run]:
        with self._lock:
            for study in [study for study, run in self._runs.items() if run.over.is_set()]:
                self._work_of_ended.update(_work(self._runs.pop(study)))
            return dict(self._runs)

    def work(self) -> Counter[str]:
        """Rounds and bytes since this process started."""
        with self._lock:
            return sum(map(_work, self.runs().values()), self._work_of_ended.copy())

    def submit(self, submitted: pb.Proposal, analyst: Identity) -> None:
        with self._lock:
            if self.store.exists(submitted.id):
                known = self.store.proposal(submitted.id)
                if (known.analyst, known.study, known.method) != (analyst.name, submitted.study, submitted.method):
                    raise InputError("That study id is taken. Submit the study again.")
                return
            owners = [*(run.proposal.analyst for run in self.runs().values()), analyst.name]
            limits.check_limit(len(owners), limits.OPEN_STUDIES, "open studies with this one")
            limits.check_limit(
                owners.count(analyst.name), limits.OPEN_STUDIES_OF_ONE_ANALYST, "open studies of yours with this one"
            )
            members = self.around.home.members
            proposal = admit(submitted, analyst, members.all(), self.store)
            self.around.shares.check_room(len(proposal.sites))
            members.offer(analyst.name, (), proposal.release)
            self.store.add(proposal)
            self._runs[proposal.id] = run = Run(proposal, self.around)
        log("study submitted", study=proposal.id, analyst=analyst.name, sites=list(proposal.sites))
        run.start()
        self.around.presence.ring(proposal.sites)

    def cancel(self, study: str, reason: str) -> None:
        if run := self.runs().get(study):
            run.end(pb.STATE_CANCELLED, pb.Failure(message=reason))

    def status(self, study: str) -> pb.Status:
        run, status = self.runs().get(study), self.store.status(study)
        if run and status.state not in ENDED:
            status.rounds, status.trouble = run.traffic.rounds, run.trouble
            status.waiting.update(run.waits(status.state))
            if study in (queued := self.around.queue.waiting()):
                place = queued.index(study) + 1
                status.trouble = f"The coordinator is busy with other studies. This one is number {place} in its queue."
        return status

    def heed_operator(self) -> None:
        """Stops the studies that `cancel` has ended in the store."""
        if runs := self.runs():
            for study in runs.keys() - self.store.open_ids():
                if (status := self.store.status(study)).state == pb.STATE_CANCELLED:
                    runs[study].end(status.state, status.failure)

    def end_studies_of_revoked(self) -> None:
        if not (runs := self.runs()):
            return
        revoked = {name for name, member in self.around.home.members.all().items() if member.revoked}
        for study, run in runs.items():
            if run.proposal.analyst in revoked:
                self.cancel(study, f"The membership of its analyst, '{run.proposal.analyst}', was revoked.")
            elif lost := sorted(revoked.intersection(run.exchange.sites)):
                if run.proposal.at_least and not run.proposal.taking_part:
                    for site in lost:
                        run.exchange.fail(site, RefusalError(f"Site '{site}' has been revoked."))
                    continue
                cause = f"Site '{lost[0]}' has been revoked. Submit the study again without it."
                run.end(pb.STATE_FAILED, pb.Failure(kind=pb.Failure.KIND_REFUSAL, message=cause))

    def suspend(self) -> None:
        for run in self.runs().values():
            run.suspend()


def _work(run: Run) -> Counter[str]:
    traffic = run.traffic
    return Counter(rounds=traffic.rounds, answers=sum(traffic.sent.values()), requests=sum(traffic.received.values()))
