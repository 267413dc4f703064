"""Keeps a site connected, and gives each study on its agenda a thread."""

import logging
import secrets
import threading
import time
from concurrent.futures import Future
from functools import partial

from fedinla.consortium.link import Backoff, Link
from fedinla.consortium.member import Member
from fedinla.errors import FedinlaError, InputError
from fedinla.release import own_features
from fedinla.wire import limits
from fedinla.wire.certificates import Role
from fedinla.wire.daemons import log
from fedinla.wire.failures import UnavailableError
from fedinla.wire.files import remove_drafts, sole_server
from fedinla.wire.locks import locked
from fedinla.wire.releases import statement
from fedinla.wire.states import ENDED
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_client.site import health, snapshots
from fedinla_client.site.budgets import Budgets
from fedinla_client.site.config import SiteConfig
from fedinla_client.site.study_task import StudyTask

_WITHDRAWAL_CHECK_SECONDS = 0.25


def serve(member: Member, config: SiteConfig, stop: threading.Event) -> None:
    """Until `stop` is set. Raises if the coordinator refuses the site, as after a revocation."""
    daemon = _Daemon(member.acting_as(Role.SITE), config, stop)
    with sole_server(member.home), locked(member.home / health.LOCK):
        daemon.heartbeat.beat()
        folders = ("history", snapshots.FOLDER)
        remove_drafts(member.home, *(member.home / "studies").glob("*"), *(member.home / each for each in folders))
        for name in config.data:
            for warning in config.data_set(name).warnings:
                log("data set", logging.WARNING, data=name, cause=warning)
        threading.Thread(target=daemon.attend, daemon=True).start()
        while not stop.wait(_WITHDRAWAL_CHECK_SECONDS):
            daemon.heed_withdrawals()
            daemon.heartbeat.beat()
        daemon.hang_up()
        daemon.outcome.result()
    log("stopped")


class _Daemon:
    def __init__(self, member: Member, config: SiteConfig, stop: threading.Event) -> None:
        self.outcome: Future[None] = Future()
        self.heartbeat = health.Heartbeat(member.home)
        self._id = secrets.token_bytes(16)
        self._member = member
        self._config = config
        self._stop = stop
        self._lock = threading.RLock()
        self._link = member.connect()
        self._backoff = Backoff()
        self._tasks: dict[str, StudyTask] = {}
        self._queued: dict[str, pb.Agenda.Item] = {}

    def attend(self) -> None:
        try:
            while not self._stop.is_set():
                try:
                    self._attend_once()
                except FedinlaError as error:
                    if self._member.current().identity != self._member.identity:
                        log("key changed")  # The coordinator cuts off the old one.
                    elif isinstance(error, InputError):
                        raise
                    elif not self._stop.is_set():
                        self.heartbeat.trouble = str(error)
                        log("not connected", logging.WARNING, cause=str(error))
                self._stop.wait(self._backoff.next())
        except Exception as error:
            self.outcome.set_exception(error)
        else:
            self.outcome.set_result(None)
        self._stop.set()

    def heed_withdrawals(self) -> None:
        with self._lock:
            for task in self._tasks.values():
                task.heed_withdrawal()

    def hang_up(self) -> None:
        with self._lock:
            self._link.close()
            self._queued.clear()
            for task in self._tasks.values():
                task.abandon()

    def _attend_once(self) -> None:
        before, self._member = self._member, self._member.renewed_if_due()
        if self._member.certificate != before.certificate:
            log("certificate renewed", expires=self._member.certificate.not_valid_after_utc)
        link, connected = self._reconnect(), False
        offer = pb.Offer(data=sorted(self._config.data), release=statement(own_features()), daemon=self._id)
        offer.budgets.extend(Budgets(self._member.home, self._member.identity.name, self._config).stated())
        # The stream times out just after the certificate is due, and the next one begins with a renewal.
        until_renewal = max(self._member.renew_at - time.time(), 0) + 1
        try:
            with link.calling():
                for agenda in link.participation.Attend(offer, timeout=until_renewal):
                    if not connected:
                        log("connected", address=link.address, data=sorted(self._config.data))
                    connected, self.heartbeat.trouble = True, ""
                    self._backoff.reset()
                    self._take(agenda)
        except UnavailableError:
            if not connected or time.time() < self._member.renew_at:
                raise

    def _reconnect(self) -> Link:
        with self._lock:
            self._link.close()
            if not self._stop.is_set():
                self._link = self._member.connect()
            return self._link

    def _take(self, agenda: pb.Agenda) -> None:
        items = {limits.check_study_id(item.id): item for item in agenda.studies}
        limits.check_limit(sum(item.state not in ENDED for item in items.values()), limits.OPEN_STUDIES, "open studies")
        snapshots.remove_other_snapshots(
            self._member.home, {id for id, item in items.items() if item.state not in ENDED}
        )
        with self._lock:
            for study, task in self._tasks.items():
                if study in items:
                    task.tell(items.pop(study), self._link)
                else:
                    task.abandon()
            self._queued = items
            self._start_tasks()

    def _start_tasks(self) -> None:
        """A site that has been away may find more ended studies than it should give threads at once."""
        while self._queued and len(self._tasks) < 2 * limits.OPEN_STUDIES and not self._stop.is_set():
            study = next(iter(self._queued))
            task = self._tasks[study] = StudyTask(self._queued.pop(study), self._link, self._member, self._config)
            threading.Thread(target=task.run, args=(partial(self._finished, study),), daemon=True).start()

    def _finished(self, study: str) -> None:
        with self._lock:
            del self._tasks[study]
            self._start_tasks()
