"""Who belongs to the consortium."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fedinla.errors import InputError, suggest
from fedinla.wire.certificates import Identity, Role
from fedinla.wire.failures import NotAMemberError
from fedinla.wire.limits import ENROLMENT_ATTEMPTS
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_server.store.database import Database

_ASK_AGAIN = "Ask the operator for a new invitation."


@dataclass(frozen=True)
class Member:
    """`fingerprint` is empty until the invitation has been used.

    release:       None until a site has connected or an analyst has submitted.
    old_authority: when its copy of the authority's certificate expires, if that copy is outdated.
    """

    name: str
    role: Role
    fingerprint: str
    expires: float
    revoked: bool
    data: tuple[str, ...]
    release: pb.Release | None
    seen: float | None
    old_authority: float | None

    @property
    def standing(self) -> str:
        if self.revoked:
            return "revoked"
        if self.expires <= time.time():
            return "expired"
        return "active" if self.fingerprint else "invited"


@dataclass(frozen=True)
class Members:
    database: Database

    def all(self) -> dict[str, Member]:
        rows = self.database.query(
            "SELECT name, role, fingerprint, expires, revoked, data, release, seen, old_authority"
            " FROM members ORDER BY name"
        )
        return {
            name: Member(
                name,
                Role(role),
                fingerprint or "",
                expires,
                bool(revoked),
                tuple(json.loads(data)),
                None if release is None else pb.Release.FromString(release),
                seen,
                old_authority,
            )
            for name, role, fingerprint, expires, revoked, data, release, seen, old_authority in rows
        }

    def invite(self, name: str, role: Role, ticket: str, expires: float) -> None:
        """Replaces an earlier invitation, or a membership that has been revoked or has expired."""
        with self.database.transaction() as sql:
            known = self.all().get(name)
            if known and known.standing == "active":
                raise InputError(
                    f"'{name}' is already a member. It can change its key with `fedinla renew --new-key`. If it has "
                    "lost the key, revoke it and invite it again."
                )
            if known and known.fingerprint and known.role != role:
                raise InputError(f"'{name}' has been a member as {known.role}. Use another name for another role.")
            sql.execute(
                "INSERT OR REPLACE INTO members (name, role, ticket, expires) VALUES (?, ?, ?, ?)",
                (name, role, ticket, expires),
            )

    def count_attempt(self, ticket: str) -> None:
        with self.database.transaction() as sql:
            rows = sql.execute(
                "UPDATE members SET attempts = attempts + 1 WHERE ticket = ? AND NOT revoked AND attempts < ?",
                (ticket, ENROLMENT_ATTEMPTS),
            ).rowcount
        if not rows:
            raise NotAMemberError(
                f"This invitation was withdrawn or replaced, or has been tried {ENROLMENT_ATTEMPTS} times. {_ASK_AGAIN}"
            )

    def enrol(self, ticket: Identity, fingerprint: str, expires: float) -> None:
        with self.database.transaction() as sql:
            member = self.all()[ticket.name]
            if member.fingerprint not in ("", fingerprint):
                raise NotAMemberError(f"This invitation has already been used. {_ASK_AGAIN}")
            if member.standing == "expired":
                raise NotAMemberError(f"This invitation has expired. {_ASK_AGAIN}")
            rows = sql.execute(
                "UPDATE members SET fingerprint = ?, expires = ? WHERE ticket = ? AND NOT revoked",
                (fingerprint, expires, ticket.fingerprint),
            ).rowcount
            if not rows:
                raise NotAMemberError(f"This invitation was withdrawn. {_ASK_AGAIN}")

    def check(self, caller: Identity) -> None:
        """A certificate counts only while its key is the one on record. The first use of a new key puts it there."""
        keys = self.database.query(
            "SELECT fingerprint, next_fingerprint FROM members"
            " WHERE name = ? AND role = ? AND NOT revoked AND expires > ?",
            *(caller.name, caller.role, time.time()),
        )
        if not keys:
            raise NotAMemberError(f"The membership of '{caller.name}' has been revoked or has expired. {_ASK_AGAIN}")
        if caller.fingerprint not in keys[0]:
            raise NotAMemberError(
                f"This key of '{caller.name}' has been revoked or replaced. Use the home that holds the new key. "
                "If you know of none, tell the operator."
            )
        if caller.fingerprint != keys[0][0]:
            with self.database.transaction() as sql:
                sql.execute(
                    "UPDATE members SET fingerprint = next_fingerprint, next_fingerprint = NULL"
                    " WHERE name = ? AND next_fingerprint = ?",
                    (caller.name, caller.fingerprint),
                )

    def propose_key(self, member: Identity, fingerprint: str, expires: float) -> None:
        """The present key stays good until the new one is used, so a lost reply locks nobody out."""
        with self.database.transaction() as sql:
            sql.execute(
                "UPDATE members SET next_fingerprint = ?, expires = max(expires, ?) WHERE name = ? AND fingerprint = ?",
                (fingerprint, expires, member.name, member.fingerprint),
            )

    def note_seen(self, times: Mapping[str, float]) -> None:
        with self.database.transaction(durable=False) as sql:
            sql.executemany("UPDATE members SET seen = ? WHERE name = ?", [(at, name) for name, at in times.items()])

    def note_authority_renewed(self, old_expiry: float) -> None:
        with self.database.transaction() as sql:
            sql.execute("UPDATE members SET old_authority = ? WHERE old_authority IS NULL", (old_expiry,))

    def note_authority_taken(self, name: str) -> None:
        with self.database.transaction(durable=False) as sql:
            sql.execute("UPDATE members SET old_authority = NULL WHERE name = ?", (name,))

    def extend(self, name: str, expires: float) -> None:
        with self.database.transaction() as sql:
            sql.execute("UPDATE members SET expires = max(expires, ?) WHERE name = ?", (expires, name))

    def offer(self, name: str, data: Sequence[str], release: pb.Release) -> None:
        offered = json.dumps(sorted(set(data))), release.SerializeToString()
        with self.database.transaction(durable=False) as sql:
            sql.execute(
                "UPDATE members SET data = ?, release = ? WHERE name = ? AND (data != ? OR release IS NOT ?)",
                (*offered, name, *offered),
            )

    def revoke(self, name: str) -> None:
        with self.database.transaction() as sql:
            if not sql.execute("UPDATE members SET revoked = 1 WHERE name = ?", (name,)).rowcount:
                raise InputError(f"There is no member '{name}'.{suggest(name, self.all())}")
