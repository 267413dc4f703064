"""Where a study stands at this site, from its folder alone."""

from enum import StrEnum

from fedinla.errors import RefusalError
from fedinla_client.site.folder import StudyFolder


class Standing(StrEnum):
    READING = "reading"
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
        return self not in (Standing.READING, Standing.WAITING, Standing.APPROVED, Standing.RUNNING)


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
    if not folder.is_decided:
        return Standing.WAITING if folder.is_proposed else Standing.READING
    return Standing.RUNNING if folder.is_frozen else Standing.APPROVED
