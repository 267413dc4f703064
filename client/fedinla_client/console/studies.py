"""A study's folder, in the words and groups that the pages show."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

from fedinla.errors import FedinlaError
from fedinla_client.policy.particulars import Particulars
from fedinla_client.site.folder import StudyFolder
from fedinla_client.site.review import Review
from fedinla_client.site.standing import Standing, standing

# A short label, and what it means for the steward.
WORDS = {
    Standing.READING: ("Being read", "The site is checking it against the policy. Nothing has been sent."),
    Standing.NO_DATABASE: (
        "Waits for the database",
        "The site cannot read its rows, and keeps trying. Tell whoever runs the site.",
    ),
    Standing.WAITING: ("Waits for you", "No sum leaves this site unless you approve."),
    Standing.APPROVED: ("Approved", "It starts when the other sites have agreed."),
    Standing.RUNNING: ("Running", "This site is answering the coordinator's questions."),
    Standing.FINISHED: ("Finished", "This site sends nothing more for it."),
    Standing.DECLINED: ("Declined", "A steward declined it."),
    Standing.WITHDRAWN: ("Withdrawn", "A steward withdrew this site. What was sent before cannot be recalled."),
    Standing.REFUSED: ("Refused", "This site refused it."),
    Standing.STOPPED: ("Stopped here", "It could not run at this site."),
    Standing.LEFT_OUT: ("Left out", "It went on without this site."),
    Standing.CANCELLED: ("Cancelled", "It was cancelled before it had finished."),
    Standing.FAILED: ("Failed", "It ended without a result, for a reason outside this site."),
}


@dataclass(frozen=True)
class Shown:
    """One reading of a folder. `review` is None for a study that was refused on its terms, or whose rows are unread."""

    id: str
    standing: Standing
    review: Review | None
    particulars: Particulars | None
    changed: datetime
    problem: str

    @classmethod
    def of(cls, folder: StudyFolder) -> Self:
        review = folder.review if folder.is_proposed else None
        changed = datetime.fromtimestamp(folder.changed_at, UTC)
        problem = " ".join(map(str, folder.failures())) or folder.outage
        return cls(
            folder.id, standing(folder), review, review.particulars if review else folder.terms, changed, problem
        )

    @property
    def title(self) -> str:
        return (self.particulars.title.strip() if self.particulars else "") or f"Study {self.id}"

    @property
    def label(self) -> str:
        return WORDS[self.standing][0]

    @property
    def meaning(self) -> str:
        return WORDS[self.standing][1]


def every_study(home: Path) -> tuple[list[Shown], dict[str, str]]:
    """Latest first, and what is wrong with each folder that cannot be read, which must not hide the others."""
    studies, damaged = [], {}
    for folder in StudyFolder.all(home):
        try:
            studies.append(Shown.of(folder))
        except FedinlaError as error:
            damaged[folder.id] = str(error)
    return sorted(studies, key=lambda each: each.changed, reverse=True), damaged


def outline(lines: Iterable[str]) -> list[tuple[str, list[str]]]:
    """Each line with the indented ones that follow it."""
    parts: list[tuple[str, list[str]]] = []
    for line in lines:
        if parts and line.startswith(" "):
            parts[-1][1].append(line.strip())
        else:
            parts.append((line, []))
    return parts
