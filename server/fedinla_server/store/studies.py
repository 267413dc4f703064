"""Studies, where each site stands on them, and their results."""

import io
import time
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from google.protobuf.message import DecodeError

from fedinla.errors import InputError
from fedinla.wire.certificates import Identity, Role
from fedinla.wire.codec import chunks
from fedinla.wire.states import ENDED
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_server.store.database import CorruptStoreError, Database

# The stance of a site that a study has gone on without, until the site has closed it.
_LEFT_OUT = pb.Position.STANCE_FAILED
_WITHOUT = pb.Failure(message="The study goes on without this site.")
_PURGED = pb.Failure(message="The operator has purged the study from the coordinator.")


@dataclass(frozen=True)
class Record:
    """What the operator is told of a study beyond its status. `awaited` have yet to accept it, or to close it."""

    status: pb.Status
    analyst: str
    purged: bool
    result_bytes: int
    awaited: tuple[str, ...]


@dataclass(frozen=True)
class Studies:
    database: Database

    def add(self, proposal: pb.Proposal) -> None:
        with self.database.transaction() as sql:
            sql.execute(
                "INSERT INTO studies (id, analyst, method, data, submitted, state) VALUES (?, ?, ?, ?, ?, ?)",
                (proposal.id, proposal.analyst, proposal.method, proposal.data, time.time(), pb.STATE_PROPOSED),
            )
            sql.execute("INSERT INTO proposals VALUES (?, ?)", (proposal.id, proposal.SerializeToString()))
            sql.executemany(
                "INSERT INTO participants (study, site) VALUES (?, ?)", [(proposal.id, site) for site in proposal.sites]
            )

    def exists(self, study: str) -> bool:
        return bool(self.database.query("SELECT 1 FROM studies WHERE id = ?", study))

    def proposal(self, study: str) -> pb.Proposal:
        if not (rows := self.database.query("SELECT proposal FROM proposals WHERE study = ?", study)):
            raise InputError(f"Study {study} is gone. {_PURGED.message}")
        return pb.Proposal.FromString(rows[0][0])

    def records(self) -> dict[str, Record]:
        """Oldest first."""
        rows = self.database.query(
            "SELECT id, analyst, purged, (SELECT total(length(results.data)) FROM results WHERE study = id)"
            " FROM studies ORDER BY rowid"
        )
        records = {}
        for study, analyst, purged, size in rows:
            status = self.status(study)
            due = pb.Position.STANCE_CLOSED if status.state in ENDED else pb.Position.STANCE_ACCEPTED
            awaited = tuple(sorted(site for site, stance in self.stances(study).items() if stance != due))
            records[study] = Record(status, analyst, bool(purged), int(size), awaited)
        return records

    def status(self, study: str) -> pb.Status:
        """What is stored. The rounds and the waits of an open study are added by its `Run`."""
        ((state, method, data, submitted, rounds, failure),) = self.database.query(
            "SELECT state, method, data, submitted, rounds, failure FROM studies WHERE id = ?", study
        )
        status = pb.Status(id=study, state=state, method=method, data=data, submitted=int(submitted), rounds=rounds)
        status.sites.extend(sorted(self.stances(study)))
        status.failure.MergeFromString(failure)
        return status

    def open_ids(self) -> list[str]:
        rows = self.database.query(
            "SELECT id FROM studies WHERE state IN (?, ?) ORDER BY rowid", pb.STATE_PROPOSED, pb.STATE_RUNNING
        )
        return [study for (study,) in rows]

    def counts_by_state(self) -> dict[int, int]:
        return dict(self.database.query("SELECT state, count(*) FROM studies GROUP BY state"))

    def ids_of(self, member: Identity) -> list[str]:
        if member.role == Role.SITE:
            query = "SELECT study FROM participants WHERE site = ? AND stance != ? ORDER BY rowid"
            rows = self.database.query(query, member.name, _LEFT_OUT)
        else:
            rows = self.database.query("SELECT id FROM studies WHERE analyst = ? ORDER BY rowid", member.name)
        return [study for (study,) in rows]

    def check_access(self, study: str, member: Identity) -> None:
        """Another's study looks like one that does not exist."""
        if study not in self.ids_of(member):
            raise InputError(f"'{member.name}' has no study {study[:40]!r}. `fedinla status` lists its studies.")

    def agenda(self, site: str) -> pb.Agenda:
        """A purged study counts as cancelled, so that a site closes it without asking for a result."""
        rows = self.database.query(
            "SELECT id, CASE WHEN purged THEN ? ELSE state END, failure, stance"
            " FROM participants JOIN studies ON id = study WHERE site = ? AND stance != ? ORDER BY studies.rowid",
            *(pb.STATE_CANCELLED, site, pb.Position.STANCE_CLOSED),
        )
        return pb.Agenda(
            studies=[
                pb.Agenda.Item(id=study, state=pb.STATE_CANCELLED, failure=_WITHOUT)
                if stance == _LEFT_OUT
                else pb.Agenda.Item(id=study, state=state, failure=pb.Failure.FromString(failure))
                for study, state, failure, stance in rows
            ]
        )

    def stances(self, study: str) -> dict[str, int]:
        """Of the sites that take part."""
        rows = self.database.query("SELECT site, stance FROM participants WHERE study = ?", study)
        return {site: stance for site, stance in rows if stance != _LEFT_OUT}

    def drop_if_left_out(self, study: str, site: str) -> bool:
        with self.database.transaction(durable=False) as sql:
            query = "DELETE FROM participants WHERE study = ? AND site = ? AND stance = ?"
            return bool(sql.execute(query, (study, site, _LEFT_OUT)).rowcount)

    def set_stance(self, study: str, site: str, stance: int) -> None:
        # A site repeats its stance whenever it reconnects, so losing one to a power cut is harmless.
        with self.database.transaction(durable=False) as sql:
            sql.execute(
                "UPDATE participants SET stance = ? WHERE study = ? AND site = ? AND stance != ?",
                (stance, study, site, _LEFT_OUT),
            )

    def releases(self, study: str) -> dict[str, pb.Release]:
        """What each site stated on accepting the study."""
        rows = self.database.query(
            "SELECT site, release FROM participants WHERE study = ? AND stance != ? ORDER BY site", study, _LEFT_OUT
        )
        return {site: pb.Release.FromString(release) for site, release in rows}

    def set_release(self, study: str, site: str, release: pb.Release) -> None:
        """Has no effect once the study runs, so that a replay asks the same questions."""
        with self.database.transaction(durable=False) as sql:
            sql.execute(
                "UPDATE participants SET release = ? WHERE study = ? AND site = ?"
                " AND (SELECT state FROM studies WHERE id = study) = ?",
                (release.SerializeToString(), study, site, pb.STATE_PROPOSED),
            )

    def first_data_tag(self, study: str, site: str, tag: bytes) -> bytes:
        """The tag that the site gave first, which is `tag` if it gave none."""
        with self.database.transaction(durable=False) as sql:
            sql.execute(
                "UPDATE participants SET data_tag = ? WHERE study = ? AND site = ? AND data_tag IS NULL",
                (tag, study, site),
            )
            ((first,),) = sql.execute("SELECT data_tag FROM participants WHERE study = ? AND site = ?", (study, site))
        return first

    def start(self, proposal: pb.Proposal) -> None:
        """Sites accept one list of those who take part, so it must outlast a power cut."""
        study = proposal.id
        with self.database.transaction(durable=bool(proposal.taking_part)) as sql:
            if proposal.taking_part:
                sql.execute("UPDATE proposals SET proposal = ? WHERE study = ?", (proposal.SerializeToString(), study))
                left_out = [(_LEFT_OUT, study, site) for site in proposal.sites if site not in proposal.taking_part]
                sql.executemany("UPDATE participants SET stance = ? WHERE study = ? AND site = ?", left_out)
            sql.execute(
                "UPDATE studies SET state = ? WHERE id = ? AND state = ?", (pb.STATE_RUNNING, study, pb.STATE_PROPOSED)
            )

    def end(self, study: str, state: int, rounds: int, failure: pb.Failure, result: bytes = b"") -> None:
        """Stores the outcome and prunes the rounds, in one transaction. The first outcome stands."""
        with self.database.transaction() as sql:
            if study not in self.open_ids():
                return
            sql.execute("DELETE FROM rounds WHERE study = ?", (study,))
            sql.execute(
                "UPDATE studies SET state = ?, rounds = ?, failure = ? WHERE id = ?",
                (state, rounds, failure.SerializeToString(), study),
            )
            parts = ((study, number, data) for number, data in enumerate(chunks([result])))
            sql.executemany("INSERT INTO results VALUES (?, ?, ?)", parts)
        self.database.erase_deleted()

    def purge(self, studies: Collection[str]) -> None:
        """Erases what ended studies asked and found. Who took part stays, so that no id is ever used again."""
        with self.database.transaction() as sql:
            for going in self.open_ids():
                if {going, self.proposal(going).updates}.intersection(studies):  # It may be a moment old.
                    raise InputError(f"The open study {going} needs one of these, so nothing was purged.")
            for study in studies:
                sql.execute("DELETE FROM results WHERE study = ?", (study,))
                sql.execute("DELETE FROM proposals WHERE study = ?", (study,))
                sql.execute("UPDATE participants SET data_tag = NULL WHERE study = ?", (study,))
                sql.execute(
                    "UPDATE studies SET purged = 1, failure = ? WHERE id = ?", (_PURGED.SerializeToString(), study)
                )
        self.database.erase_deleted()

    def result(self, study: str) -> Iterator[bytes]:
        parts = self.database.query("SELECT part FROM results WHERE study = ? ORDER BY part", study)
        for (part,) in parts or [(0,)]:  # A purge may come between two parts.
            if not (rows := self.database.query("SELECT data FROM results WHERE study = ? AND part = ?", study, part)):
                purged = self.status(study).failure == _PURGED
                why = _PURGED.message if purged else f"`fedinla status {study}` says why."
                raise InputError(f"Study {study} has no result. {why}")
            yield rows[0][0]

    def verify(self) -> None:
        """SQLite has no checksum of what a page holds, but a result is a ZIP archive, which has."""
        for (study,) in self.database.query("SELECT study FROM proposals"):
            try:
                self.proposal(study)
            except DecodeError:
                raise CorruptStoreError.found(f"the proposal of study {study} is unreadable") from None
        for (study,) in self.database.query("SELECT DISTINCT study FROM results"):
            if not _is_intact(b"".join(self.result(study))):
                raise CorruptStoreError.found(f"the result of study {study} fails its checksum")


def _is_intact(result: bytes) -> bool:
    try:
        with zipfile.ZipFile(io.BytesIO(result)) as archive:
            return archive.testzip() is None
    except Exception:  # Damage to the headers raises errors of many kinds.
        return False
