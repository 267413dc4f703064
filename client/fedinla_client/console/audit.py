"""A page of the audit log. The whole log is verified each time, as by `fedinla site audit`."""

from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

from fedinla.errors import InputError
from fedinla_client.audit.events import Answered, Asked, Entry
from fedinla_client.audit.narration import verified
from fedinla_client.site.folder import AUDIT_LOG
from fedinla_client.site.records import check_log

_ENTRIES_ON_A_PAGE = 100


@dataclass
class AuditPage:
    """`entries` are the latest that were asked for, by line. If there is a `problem`, they are those before it."""

    entries: deque[tuple[int, Entry]] = field(default_factory=lambda: deque(maxlen=_ENTRIES_ON_A_PAGE))
    has_earlier: bool = False
    lines: int = 0
    head: str = ""
    problem: str = ""


def is_round(entry: Entry) -> bool:
    return isinstance(entry.event, Asked | Answered)


def read_page(home: Path, study: str, with_rounds: bool, before: int | None, earlier_head: str) -> AuditPage:
    page = AuditPage()
    try:
        for head, entry in verified(home / AUDIT_LOG, earlier_head, lambda: check_log(home)):
            page.lines, page.head = page.lines + 1, head
            is_wanted = study in ("", entry.study) and (with_rounds or not is_round(entry))
            if is_wanted and (before is None or page.lines < before):
                page.has_earlier = len(page.entries) == _ENTRIES_ON_A_PAGE
                page.entries.append((page.lines, entry))
    except InputError as error:
        page.problem = str(error)
    return page
