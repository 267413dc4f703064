"""The operator's say over studies. It writes only to the store, which a serving coordinator heeds."""

import time
from collections.abc import Sequence
from datetime import timedelta

from fedinla.errors import InputError
from fedinla.wire.limits import printable
from fedinla.wire.states import ENDED
from fedinla.wire.v1 import federation_pb2 as pb
from fedinla_server.store.rounds import Rounds
from fedinla_server.store.studies import Record, Studies


def cancel(store: Studies, study: str, reason: str) -> "pb.State.ValueType":
    """The state in which the study has ended."""
    _check_known(store, [study])
    cause = pb.Failure(message=printable(f"The operator cancelled the study. {reason}".strip()))
    store.end(study, pb.STATE_CANCELLED, len(Rounds(store.database, study).digests()), cause)
    return store.status(study).state


def named(store: Studies, studies: Sequence[str], force: bool) -> list[str]:
    """The studies, if every one may be purged."""
    _check_known(store, studies)
    records = store.records()
    chosen, kept = _sorted_out(store, {study: records[study] for study in studies}, force)
    if kept:
        raise InputError(" ".join([*kept.values(), "Nothing was purged."]))
    return chosen


def older_than(store: Studies, age: timedelta, force: bool) -> tuple[list[str], dict[str, str]]:
    """The old studies that may be purged, and why each of the other old ones is kept."""
    limit = time.time() - age.total_seconds()
    old = {study: each for study, each in store.records().items() if each.status.submitted < limit and not each.purged}
    return _sorted_out(store, old, force)


def _sorted_out(store: Studies, records: dict[str, Record], force: bool) -> tuple[list[str], dict[str, str]]:
    continued = {store.proposal(study).updates: study for study in store.open_ids()}
    kept = {}
    for study, record in records.items():
        if record.status.state not in ENDED:
            kept[study] = f"Study {study} is open: cancel it first."
        elif study in continued:
            kept[study] = f"Study {study} is needed by the open study {continued[study]}, which continues it."
        elif record.result_bytes and record.awaited and not force:
            sites = ", ".join(record.awaited)
            kept[study] = f"The result of study {study} has not been fetched by {sites}: wait, or give --force."
    return [study for study in records if study not in kept], kept


def _check_known(store: Studies, studies: Sequence[str]) -> None:
    for study in studies:
        if not store.exists(study):
            raise InputError(f"There is no study {study[:40]!r}. `fedinla-coordinator studies` lists them.")
