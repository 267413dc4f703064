"""An analyst's calls to the coordinator."""

import math
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any, TypeVar

from fedinla.checks.study import check_study
from fedinla.consortium.link import CALL_SECONDS, Backoff, Link
from fedinla.consortium.member import Member
from fedinla.consortium.proposal import Proposal
from fedinla.consortium.status import waits_in_words
from fedinla.errors import FedinlaError, InputError, RefusalError
from fedinla.features import AT_LEAST
from fedinla.questions.methods import federated_method
from fedinla.release import missing, needed_by, outdated, own_features
from fedinla.results import Result, result_from_bytes
from fedinla.study import Study
from fedinla.wire import limits
from fedinla.wire.certificates import Role
from fedinla.wire.failures import UnavailableError, from_failure
from fedinla.wire.releases import statement
from fedinla.wire.states import ENDED
from fedinla.wire.v1 import federation_pb2 as pb

T = TypeVar("T")

_TRIES = 4
# Long enough for a service manager to bring the coordinator back, or for its machine to restart.
RESTART_SECONDS = 300.0


def propose(
    study_json: str,
    method: str,
    data: str = "",
    sites: Sequence[str] = (),
    unmasked: bool = False,
    updates: str = "",
    at_least: int = 0,
) -> pb.Proposal:
    """The id is drawn here, so that sending the proposal twice makes one study."""
    limits.check_limit(len(study_json.encode()), limits.STUDY_BYTES, "bytes in the study")
    return pb.Proposal(
        id=secrets.token_hex(6),
        study=study_json,
        method=federated_method(method).name,
        data=data and limits.check_name(data, "data set"),
        sites=[limits.check_name(site, "site") for site in sites],
        unmasked=unmasked,
        updates=updates and limits.check_study_id(updates),
        at_least=at_least,
        release=statement(own_features()),
    )


class Analyst:
    """Every call may be repeated, so each is tried a few times. A site may make those that only read."""

    def __init__(self, member: Member) -> None:
        self._member = member

    def submit(self, proposal: pb.Proposal) -> pb.Status:
        return self._call(lambda link: link.studies.Submit(proposal, timeout=CALL_SECONDS))

    def submit_study(
        self,
        study: Study,
        warn: Callable[[str], None],
        *,
        data: str | None,
        sites: Sequence[str] | None,
        method: str | None,
        update: str | None,
        at_least: int | None,
        unmasked: bool,
        timeout: float | None = None,
        tell: Callable[[str], None] = lambda line: None,
    ) -> pb.Status:
        """Checks and submits it, and warns of doubts about the model and of what its sites would reveal.

        It tries for `timeout` seconds while the coordinator is away.
        """
        deadline = time.monotonic() + (RESTART_SECONDS if timeout is None else timeout)
        analyst = self._member.acting_as(Role.ANALYST).identity.name
        _check_choices(data, sites, update, at_least)
        method, fewest = method or ("recursive" if update else "exact"), int(at_least or 0)
        for warning in check_study(study):  # now, before any steward has to read the study
            warn(warning)
        _persist(lambda: self.check_coordinator(study, fewest), deadline, tell, "Nothing was submitted.")
        named = () if sites is None else sites
        proposal = propose(study.to_json(), method, data or "", named, unmasked, update or "", fewest)
        doubt = f"Before you submit again, see with `fedinla status` whether study {proposal.id} has arrived."
        status = _persist(lambda: self.submit(proposal), deadline, tell, doubt)
        masked = not unmasked and len(status.sites) > 1
        terms = Proposal(status.id, study, method, tuple(status.sites), analyst, status.data, masked, at_least=fewest)
        for warning in (*terms.warnings, *(self._unasked(status) if sites is None else ())):
            warn(warning)
        return status

    def _unasked(self, status: pb.Status) -> Iterator[str]:
        """The coordinator knows what a site offers only once it has connected."""
        with suppress(FedinlaError):  # The study has been submitted, and its id must not be lost.
            if unknown := [each["name"] for each in self.sites() if not (each["data"] or each["name"] in status.sites)]:
                yield (
                    f"These sites have never connected, and so were not asked: {', '.join(unknown)}. "
                    "To wait for them, cancel the study and submit it with every site named."
                )

    def sites(self) -> list[dict[str, Any]]:
        """Each has `budgets`, by data set, if any site has stated one."""
        sites = self._call(Link.sites).sites
        any_budget = any(site.budgets for site in sites)
        return [
            {"name": site.name, "connected": site.connected, "version": site.version, "data": list(site.data)}
            | ({"budgets": {each.data: _budget(each) for each in site.budgets}} if any_budget else {})
            for site in sites
        ]

    def check_coordinator(self, study: Study, at_least: int = 0) -> None:
        """An older coordinator would only call a newer key unknown, and would overlook `at_least`."""
        needed = needed_by(study) | ({AT_LEAST} if at_least else set())
        if needed and (lacking := missing(needed, self._call(Link.release).features)):
            raise RefusalError(f"The coordinator {outdated(lacking)} Ask its operator, or do without.")

    def cancel(self, study: str) -> pb.Status:
        return self._call(lambda link: link.studies.Cancel(_id(study), timeout=CALL_SECONDS))

    def statuses(self) -> list[pb.Status]:
        return list(self._call(lambda link: link.studies.List(pb.Empty(), timeout=CALL_SECONDS)).studies)

    def status(self, study: str) -> pb.Status:
        return self._call(lambda link: next(link.studies.Watch(_id(study), timeout=CALL_SECONDS)))

    def result(self, study: str) -> bytes:
        return self._call(lambda link: link.result(limits.check_study_id(study)))

    def finished_result(self, status: pb.Status) -> Result:
        check_finished(status)
        return result_from_bytes(self.result(status.id))

    def await_result(self, study: str, tell: Callable[[str], None], timeout: float | None = None) -> Result:
        """Outlasts the coordinator's absence, even one that begins while the result is on its way."""
        deadline, backoff = time.monotonic() + (math.inf if timeout is None else timeout), Backoff()
        while True:
            status = self.await_end(study, tell, deadline)
            try:
                return self.finished_result(status)
            except UnavailableError as error:
                if time.monotonic() >= deadline:
                    raise TimeoutError(f"Study {study} has finished, but was not fetched. {error.message}") from None
            _pause(backoff, deadline)

    def await_end(self, study: str, tell: Callable[[str], None], deadline: float = math.inf) -> pb.Status:
        """Tells the progress, and each wait that lasts from one quiet status to the next."""
        before: list[str] = []
        told: list[str] = []
        for latest in self.watch(study, deadline):
            for line in latest.progress:
                tell(limits.printable(line))
            waits = [] if latest.progress else waits_in_words(latest)
            if waits and waits == before and waits != told:
                told = waits
                tell(" ".join(waits))
            before = waits
        return latest

    def watch(self, study: str, deadline: float = math.inf) -> Iterator[pb.Status]:
        """Until the study ends. While the coordinator is away, yields a status that holds only that trouble.

        Raises TimeoutError at the monotonic time `deadline`.
        """
        for status in self._follow(study, deadline):
            yield status
            if status.state not in ENDED and time.monotonic() >= deadline:
                raise TimeoutError(" ".join([f"Study {study} has not finished, and goes on.", *waits_in_words(status)]))

    def _follow(self, study: str, deadline: float) -> Iterator[pb.Status]:
        backoff, told = Backoff(), set[str]()
        while True:
            try:
                with self._connect() as link, link.calling():
                    earlier = frozenset(told)  # Each stream starts from the first line of progress.
                    for count, status in enumerate(link.studies.Watch(_id(study))):
                        if count:  # A busy coordinator ends the stream after one status.
                            backoff.reset()
                        status.progress[:] = [line for line in status.progress if line not in earlier]
                        told.update(status.progress)
                        yield status
                        if status.state in ENDED:
                            return
            except UnavailableError as error:
                yield pb.Status(id=study, trouble=error.message)
            _pause(backoff, deadline)

    def _connect(self) -> Link:
        self._member = self._member.renewed_if_due()
        return self._member.connect()

    def _call(self, call: Callable[[Link], T]) -> T:
        backoff, tries = Backoff(), 0
        while True:
            try:
                with self._connect() as link, link.calling():
                    return call(link)
            except UnavailableError:
                if (tries := tries + 1) == _TRIES:
                    raise
            time.sleep(backoff.next())


def check_finished(status: pb.Status) -> None:
    """Raises what ended the study, as the same class of error."""
    if status.state in (pb.STATE_FAILED, pb.STATE_CANCELLED):
        raise from_failure(status.failure)
    if status.state != pb.STATE_FINISHED:
        advice = "Ask again later, or add --wait."
        raise FedinlaError(" ".join([f"Study {status.id} has not finished.", *waits_in_words(status), advice]))


def _check_choices(data: object, sites: Sequence[str] | None, update: str | None, at_least: object) -> None:
    if not isinstance(data, str | None):
        raise InputError("The rows stay at the sites, so `data` is the name of a data set that they offer.")
    if sites is not None and not (len(sites) and all(isinstance(site, str) for site in sites)):
        raise InputError("List the sites by name, or leave that out for every site that offers the data set.")
    if update and sites is None and not data:
        raise InputError("An update needs --data or --site to say which rows are new. Old rows must not count twice.")
    if at_least is not None and not (isinstance(at_least, Integral) and 2 <= int(at_least) <= limits.SITES):
        raise InputError("--at-least must be a whole number, from 2 to the number of sites.")


def _persist(call: Callable[[], T], deadline: float, tell: Callable[[str], None], if_in_vain: str) -> T:
    backoff, told = Backoff(), ""
    while True:
        try:
            return call()
        except UnavailableError as error:
            if time.monotonic() >= deadline:
                raise UnavailableError(f"{error.message} {if_in_vain}", error.detail) from None
            if error.message != told:
                tell(f"{(told := error.message)} Trying again.")
        _pause(backoff, deadline)


def _pause(backoff: Backoff, deadline: float) -> None:
    time.sleep(max(0.0, min(backoff.next(), deadline - time.monotonic())))


def _id(study: str) -> pb.StudyId:
    return pb.StudyId(id=limits.check_study_id(study))


def _budget(stated: pb.Budget) -> dict[str, float]:
    return {"epsilon": stated.epsilon, "delta": stated.delta, "epsilon_left": stated.epsilon_left}
