"""The finished rounds of open studies, kept for replay."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

from fedinla.sites import Request, Summary
from fedinla.wire.codec import pack, unpack
from fedinla.wire.states import ENDED
from fedinla_server.store.database import Database


@dataclass(frozen=True)
class Round:
    """The sum of the answers, and the bytes that each site sent."""

    total: Summary
    sent: Mapping[str, int]


@dataclass(frozen=True)
class Rounds:
    database: Database
    study: str

    def digests(self) -> list[bytes]:
        """Of the stored requests, from round 1."""
        rows = self.database.query("SELECT request FROM rounds WHERE study = ? ORDER BY number", self.study)
        return [digest for (digest,) in rows]

    def read(self, number: int, request: Request) -> Round:
        ((sent, labels, total),) = self.database.query(
            "SELECT sent, labels, total FROM rounds WHERE study = ? AND number = ?", self.study, number
        )
        sets = {column: frozenset(values) for column, values in json.loads(labels).items()}
        return Round(Summary(unpack(bytearray(total), request.expects), sets), json.loads(sent))

    def write(self, number: int, digest: bytes, finished: Round) -> None:
        """Replaces this round and any later one. A round lost to a power cut is simply asked again."""
        labels = json.dumps({column: sorted(values) for column, values in finished.total.labels.items()})
        total = b"".join(pack(finished.total.arrays))
        with self.database.transaction(durable=False) as sql:
            if sql.execute("SELECT state FROM studies WHERE id = ?", (self.study,)).fetchone()[0] in ENDED:
                return  # Cancelled meanwhile, and pruned.
            sql.execute("DELETE FROM rounds WHERE study = ? AND number >= ?", (self.study, number))
            sql.execute(
                "INSERT INTO rounds VALUES (?, ?, ?, ?, ?, ?)",
                (self.study, number, digest, json.dumps(finished.sent), labels, total),
            )
