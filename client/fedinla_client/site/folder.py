"""What a site keeps about each study, under studies/ID in its home. `site approve` writes here too."""

import secrets
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from fedinla.errors import FedinlaError, InputError, RefusalError
from fedinla.release import own_features
from fedinla.wire.failures import from_failure, to_failure
from fedinla.wire.files import read_record, write_record
from fedinla.wire.limits import check_study_id
from fedinla.wire.locks import locked
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_client.audit import AuditLog
from fedinla_client.audit.events import Closed, Decided, Withdrawn
from fedinla_client.policy.particulars import Particulars
from fedinla_client.site.review import Review
from fedinla_client.site.snapshots import remove_snapshot

AUDIT_LOG = "audit.jsonl"


@dataclass(frozen=True)
class StudyFolder:
    home: Path
    id: str

    def __post_init__(self) -> None:
        check_study_id(self.id)

    @classmethod
    def all(cls, home: Path) -> list["StudyFolder"]:
        return [cls(home, path.name) for path in sorted(home.glob("studies/" + "[0-9a-f]" * 12))]

    @classmethod
    def open(cls, home: Path) -> list["StudyFolder"]:
        """Those that have arrived and have not ended here, oldest first."""
        folders = (each for each in cls.all(home) if each._has("terms") or each.is_proposed)
        going = (each for each in folders if not any(map(each._has, ("withdrawal", "failure", "closed"))))
        return sorted(going, key=lambda each: each._file("proposal" if each.is_proposed else "terms").stat().st_mtime)

    @classmethod
    def undecided(cls, home: Path) -> list["StudyFolder"]:
        """Those that wait for the steward."""
        return [folder for folder in cls.open(home) if folder.is_proposed and not folder.is_decided]

    @property
    def log(self) -> AuditLog:
        return AuditLog(self.home / AUDIT_LOG, self._file("proposal").with_name("receipts.txt"))

    @property
    def private(self) -> Path:
        """The archive of the site's own effects, from the study's last round."""
        return self.home / "studies" / self.id / "private.npz"

    def note_terms(self, terms: Particulars) -> None:
        """What the steward can be told before any row is read, and so of a study that is never reviewed."""
        if not self.is_proposed and terms != self.terms:
            write_record(self._file("terms"), {"particulars": terms.model_dump(mode="json")})

    @property
    def terms(self) -> Particulars | None:
        return self._particulars("terms", read_record(self._file("terms"))) if self._has("terms") else None

    @property
    def particulars(self) -> Particulars | None:
        """The review's, or else the terms. The first two releases recorded neither."""
        return self.review.particulars if self.is_proposed else self.terms

    def note_outage(self, cause: str) -> None:
        """Why its database cannot be reached, or nothing once it has been. It informs, and must not fail a study."""
        with suppress(FedinlaError, OSError):
            if cause:
                write_record(self._file("outage"), {"cause": cause})
            else:
                self._file("outage").unlink()

    @property
    def outage(self) -> str:
        with suppress(FedinlaError):  # It may end just now.
            return read_record(self._file("outage"), "cause")["cause"] if self._has("outage") else ""
        return ""

    @property
    def is_proposed(self) -> bool:
        return self._has("proposal")

    def propose(self, digest: str, review: Review) -> None:
        """Ties the id to one proposal for good, so that an approval cannot be moved to another. Ends any approval."""
        self.check_digest(digest)
        salt = self.salt if self.is_proposed else secrets.token_bytes(32)
        record = {"digest": digest, **review.as_record(), "salt": salt.hex(), "features": sorted(self.features)}
        with self._locked():  # or an approval of the new description could be taken for one of the old
            write_record(self._file("proposal"), record)
            if self.is_approved:
                self._file("decision").unlink()

    def check_digest(self, digest: str) -> None:
        if self.is_proposed and self.digest != digest:
            raise RefusalError("The coordinator now presents another study under this id. Only the first is answered.")

    @property
    def digest(self) -> str:
        return read_record(self._file("proposal"), "digest")["digest"]

    @property
    def review(self) -> Review:
        record = read_record(self._file("proposal"), "description")
        rows, reasons, remedy = (record.get(key, "") for key in ("rows", "reasons", "remedy"))
        return Review(record["description"], rows, tuple(reasons), remedy, self._particulars("proposal", record))

    @property
    def description(self) -> str:
        terms = None if self.is_proposed else self.terms
        return terms.heading if terms else self.review.description

    @property
    def features(self) -> frozenset[str]:
        """Those that the description covers. An upgrade adds none to a study that the steward has been shown."""
        if not self._has("proposal"):
            return own_features()
        return own_features().intersection(read_record(self._file("proposal")).get("features", ()))

    @property
    def salt(self) -> bytes:
        """Keys the hash of the rows, so that the coordinator cannot test guesses against it."""
        return bytes.fromhex(read_record(self._file("proposal"), "salt")["salt"])

    def fix_sites(self, sites: tuple[str, ...]) -> None:
        """Call before the first answer. Sums over two lists of sites would differ by just the sites that differ."""
        if not self._has("sites"):
            write_record(self._file("sites"), {"sites": sites})
        if tuple(read_record(self._file("sites"), "sites")["sites"]) != sites:
            raise RefusalError("The coordinator now lists other sites as taking part. Only the first list is answered.")

    def note_apart(self) -> None:
        """In the total, enough people set it apart from the earlier studies."""
        write_record(self._file("apart"), {})

    @property
    def is_apart(self) -> bool:
        return self._has("apart")

    def freeze(self, data_tag: bytes) -> bool:
        """Records the rows of the first round. False if other rows have been recorded."""
        if not self._has("data"):
            write_record(self._file("data"), {"tag": data_tag.hex()})
        return bool(read_record(self._file("data"), "tag")["tag"] == data_tag.hex())

    @property
    def is_frozen(self) -> bool:
        return self._has("data")

    def decide(self, approved: bool, by: str = "steward", who: str = "", seen: Review | None = None) -> bool:
        """False if it has been decided meanwhile. `seen` was on the steward's screen, and may have been replaced."""
        seen = seen or self.review
        with self._locked():
            if self.is_decided:
                return False
            self.log.append(self.id, Decided(digest=self.digest, approved=approved, by=by, who=who, rows=seen.rows))
            record = {"digest": self.digest, "approved": approved, "rows": seen.rows, "reasons": seen.reasons}
            write_record(self._file("decision"), record)
        return True

    def approves(self, review: Review) -> bool:
        """Whether the approval was given for these rows, and in knowledge of these reasons."""
        if not self.is_approved:
            return False
        decision = read_record(self._file("decision"))
        return decision.get("rows") == review.rows and set(review.reasons) <= set(decision.get("reasons", ()))

    @property
    def is_decided(self) -> bool:
        return self._has("decision")

    @property
    def is_approved(self) -> bool:
        if not self.is_decided:
            return False
        decision = read_record(self._file("decision"), "approved", "digest")
        return decision["approved"] is True and decision["digest"] == self.digest

    @property
    def is_declined(self) -> bool:
        return self.is_decided and read_record(self._file("decision"), "approved")["approved"] is False

    def fail(self, error: FedinlaError) -> None:
        remove_snapshot(self.home, self.id)
        failure = to_failure(error)
        write_record(self._file("failure"), {"kind": failure.kind, "message": failure.message, "detail": error.detail})

    def failures(self) -> list[FedinlaError]:
        """Why this site stopped the study, if it did, with the detail that stays here."""
        if not self._has("failure"):
            return []
        record = read_record(self._file("failure"), "kind", "message", "detail")
        error = from_failure(pb.Failure(kind=record["kind"], message=record["message"]))
        return [type(error)(error.message, record["detail"])]

    def withdraw(self, who: str) -> None:
        """It takes effect even if the log cannot be written."""
        with self._locked():
            write_record(self._file("withdrawal"), {"who": who})
            remove_snapshot(self.home, self.id)
            self.log.append(self.id, Withdrawn(who=who))

    @property
    def is_withdrawn(self) -> bool:
        return self._has("withdrawal")

    def check_open(self) -> None:
        if self.is_withdrawn:
            raise RefusalError("Its steward has withdrawn from the study.")
        if self._has("closed"):
            raise RefusalError("It has closed this study, and never answers it again. Submit the study anew.")

    @contextmanager
    def while_open(self) -> Iterator[None]:
        """A withdrawal comes wholly before or after what is done inside."""
        with self._locked():
            self.check_open()
            yield

    def close(self, state: str) -> None:
        """The first outcome stands."""
        remove_snapshot(self.home, self.id)
        if not self._has("closed"):
            write_record(self._file("closed"), {"state": state})
            with suppress(FedinlaError):  # A damaged log must not keep a study open.
                self.log.append(self.id, Closed(state=state))

    @property
    def closed_as(self) -> str:
        return read_record(self._file("closed"), "state")["state"] if self._has("closed") else ""

    @property
    def changed_at(self) -> float:
        """When it last took a step that a steward would notice."""
        steps = [self._file(name) for name in ("terms", "proposal", "decision", "withdrawal", "failure", "closed")]
        times = []
        for path in steps:
            with suppress(FileNotFoundError):  # An approval may lapse just now.
                times.append(path.stat().st_mtime)
        return max(times) if times else steps[0].parent.stat().st_mtime

    def told(self, channel: str) -> str:
        """What the last notice by that channel was about."""
        return read_record(self._file(f"told-{channel}"), "news")["news"] if self._has(f"told-{channel}") else ""

    def note_told(self, channel: str, news: str) -> None:
        write_record(self._file(f"told-{channel}"), {"news": news})

    def _particulars(self, name: str, record: dict[str, Any]) -> Particulars | None:
        try:
            return Particulars.model_validate(record["particulars"]) if "particulars" in record else None
        except ValidationError:
            raise InputError(f"{name}.json is damaged. Restore it from a backup.", f"({self._file(name)})") from None

    def _locked(self) -> AbstractContextManager[None]:
        """Against the steward's commands, which run in other processes."""
        return locked(self._file("proposal").with_name("study.lock"))

    def _file(self, name: str) -> Path:
        return self.home / "studies" / self.id / f"{name}.json"

    def _has(self, name: str) -> bool:
        return self._file(name).exists()
