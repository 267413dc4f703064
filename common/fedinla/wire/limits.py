"""Limits that coordinator and members each enforce for themselves. docs/protocol.md lists them."""

import re
import unicodedata

from fedinla.errors import InputError, RefusalError

MEBIBYTE = 1 << 20

CHUNK_BYTES = MEBIBYTE
MESSAGE_BYTES = 16 * MEBIBYTE
STUDY_BYTES = 12 * MEBIBYTE
REQUEST_BYTES = 768 * MEBIBYTE
ANSWER_BYTES = 768 * MEBIBYTE  # As float64, which masks double. SQLite stores a sum of at most 10^9 bytes.
WIDE_ANSWER_BYTES = 8 * MEBIBYTE
WIDTHS_BYTES = 2 * MEBIBYTE
KEPT_PIECES_BYTES = 128 * MEBIBYTE  # Both ends of a stream must agree on it, so it never changes.
RELAY_BYTES = 768 * MEBIBYTE
RESULT_BYTES = 2048 * MEBIBYTE
MASK_OFFER_BYTES = 8192
RELEASE_BYTES = 65536
ARRAYS = 1024
DIMENSIONS = 8
SITES = 500
DATA_SETS = 1000
OPEN_STUDIES = 64
OPEN_STUDIES_OF_ONE_ANALYST = 16
CALLS_OF_ONE_MEMBER = 2 * OPEN_STUDIES
ENROLMENT_ATTEMPTS = 5
NAME_CHARACTERS = 255
CAUSE_CHARACTERS = 4000


def check_limit(amount: int, limit: int, what: str) -> None:
    """`what` is a plural, such as 'bytes in a request'."""
    if amount > limit:
        raise RefusalError(f"There are {amount:,} {what}, and the limit is {limit:,}.")


def check_name(name: str, what: str) -> str:
    """Any text of sane length is a name, unless it could steer a terminal. Returns it with accents composed."""
    if not 0 < len(name) <= NAME_CHARACTERS or any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
        raise InputError(
            f"{name[:80]!r} cannot name a {what}. Use 1 to {NAME_CHARACTERS} characters and no control character."
        )
    return unicodedata.normalize("NFC", name)


def check_study_id(study_id: str) -> str:
    """An id names a folder at each site, so its form is strict."""
    if not re.fullmatch(r"[0-9a-f]{12}", study_id):
        raise InputError(f"{study_id[:40]!r} is not a study id. An id has twelve hexadecimal digits.")
    return study_id


def printable(text: str) -> str:
    """Another party's message, cut short and made safe for a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text[:CAUSE_CHARACTERS])
