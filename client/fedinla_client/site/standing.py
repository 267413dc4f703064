"""Where a study stands at this site, from its folder alone."""

from enum import StrEnum
from pathlib import Path

from fedinla.errors import RefusalError
from fedinla_client.site.folder import StudyFolder


class Standing(StrEnum):
    READING = "reading"
    NO_DATABASE = "no-database"
    WAITING = "waiting"
    APPROVED = "approved"
    RUNNING = "running"
    FINISHED = "finished"
    DECLINED = "declined"
    WITHDRAWN = "withdrawn"
    REFUSED = "refused"
    STOPPED = "stopped"
    LEFT_OUT = "left-out"
    CANCELLED = "cancelled"
    FAILED = "failed"

    @property
    def has_ended(self) -> bool:
        going = Standing.READING, Standing.NO_DATABASE, Standing.WAITING, Standing.APPROVED, Standing.RUNNING
        return self not in going


def standing(folder: StudyFolder) -> Standing:
    """If this site ended the study, that is said in place of the coordinator's word, which is only "failed"."""
    closed_as = folder.closed_as
    if closed_as == "finished" and folder.is_frozen:
        return Standing.FINISHED
    if folder.is_withdrawn:
        return Standing.WITHDRAWN
    if folder.is_declined:
        return Standing.DECLINED
    for failure in folder.failures():
        return Standing.REFUSED if isinstance(failure, RefusalError) else Standing.STOPPED
    if closed_as:
        return {"finished": Standing.LEFT_OUT, "cancelled": Standing.CANCELLED}.get(closed_as, Standing.FAILED)
    if folder.is_proposed and not folder.is_decided:
        return Standing.WAITING
    if folder.is_frozen:
        return Standing.RUNNING
    if folder.outage:
        return Standing.NO_DATABASE
    return Standing.APPROVED if folder.is_decided else Standing.READING


def without_database(home: Path) -> list[StudyFolder]:
    return [each for each in StudyFolder.open(home) if each.outage and standing(each) == Standing.NO_DATABASE]
