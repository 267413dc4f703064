"""Watches the studies' folders from a thread for each channel, so that no server can delay or fail a study."""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from fedinla.errors import FedinlaError
from fedinla.wire.daemons import log
from fedinla_client.notices.channel import Channel
from fedinla_client.notices.notice import Notice
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.standing import Standing, standing

_LOOK_SECONDS = 1.0
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 30.0, 3600.0
_NEWS_SECONDS = 24 * 3600  # so that a site that turns notices on is not told of all its past studies


class Watcher:
    """`blank` is a notice with the site and its console. `manual` is whether the policy holds every study."""

    def __init__(
        self, home: Path, channel: Channel, blank: Notice, manual: bool, clock: Callable[[], float] = time.time
    ) -> None:
        self._home, self._channel, self._blank, self._manual, self._clock = home, channel, blank, manual, clock
        self._settled: set[str] = set()
        self._retries: dict[str, tuple[float, float]] = {}

    def look(self) -> None:
        """Sends what is due. A study whose notice fails is tried again, at longer and longer intervals."""
        for folder in StudyFolder.all(self._home):
            due, wait = self._retries.get(folder.id, (0.0, _FIRST_RETRY_SECONDS / 2))
            if folder.id in self._settled or self._clock() < due:
                continue
            try:
                self._tell(folder)
                self._retries.pop(folder.id, None)
            except Exception as error:
                cause = str(error) if isinstance(error, FedinlaError) else type(error).__name__
                log("notice not sent", logging.WARNING, study=folder.id, by=self._channel.name, cause=cause)
                wait = min(2 * wait, _LAST_RETRY_SECONDS)
                self._retries[folder.id] = self._clock() + wait, wait

    def run(self, stop: threading.Event) -> None:
        while not stop.wait(_LOOK_SECONDS):
            self.look()

    def _tell(self, folder: StudyFolder) -> None:
        now, by = standing(folder), self._channel.name
        review = folder.review if now == Standing.WAITING else None
        if now.has_ended:
            news = "ended" if self._clock() - folder.changed_at < _NEWS_SECONDS else ""
        else:  # A study that the policy accepts by itself is undecided for a moment. A new review is news again.
            news = review.digest if review and (self._manual or review.reasons) else ""
        if news and news != folder.told(by):
            told = review.particulars if review else folder.particulars
            notice = replace(self._blank, study=folder.id, standing=now)
            folder.note_told(by, folder.told(by))  # If the disk is full, it must not be sent again and again.
            self._channel.send(replace(notice, analyst=told.analyst, title=told.title) if told else notice)
            folder.note_told(by, news)
            log("notice sent", study=folder.id, by=by, about=notice.event)
        if now.has_ended:
            self._settled.add(folder.id)


def watch(home: Path, channels: Iterable[Channel], blank: Notice, manual: bool, stop: threading.Event) -> None:
    for channel in channels:
        threading.Thread(target=Watcher(home, channel, blank, manual).run, args=(stop,), daemon=True).start()
