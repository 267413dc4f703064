"""A study as it was put before the steward."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any, Self

from fedinla_client.policy.particulars import Particulars


@dataclass(frozen=True)
class Review:
    """What the steward is shown, and so what an approval holds for.

    rows:    a keyed digest of the rows, in the columns that the study reads. The first release recorded none.
    reasons: why the study needs a steward under any policy.
    remedy:  what the analyst can do about those.
    particulars: the description in its parts, with more detail. The first two releases recorded none.
    """

    description: str
    rows: str = ""
    reasons: tuple[str, ...] = ()
    remedy: str = ""
    particulars: Particulars | None = None

    @classmethod
    def of(cls, particulars: Particulars, rows: str, reasons: tuple[str, ...], remedy: str = "") -> Self:
        return cls(particulars.text(), rows, reasons, remedy, particulars)

    def as_record(self, exclude_unset: bool = False) -> dict[str, Any]:
        record = {key: value for key, value in vars(self).items() if key != "particulars"}
        if self.particulars:
            record["particulars"] = self.particulars.model_dump(mode="json", exclude_unset=exclude_unset)
        return record

    @property
    def digest(self) -> str:
        """Of all that was shown, for a decision that is made later than the reading."""
        record = self.as_record(exclude_unset=True)  # as it was stored, whatever keys a later release adds
        return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()
