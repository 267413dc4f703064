"""What an operator may tune, and how durations are written."""

import re
from dataclasses import dataclass
from datetime import timedelta

from fedinla.errors import InputError

_UNITS = {"d": ("day", 86400), "h": ("hour", 3600), "m": ("minute", 60), "s": ("second", 1)}


@dataclass(frozen=True)
class Settings:
    """Each deadline fails a study in the name of a site that it waits for. A restart sets the clocks back to zero.

    away_deadline:     the site is not connected.
    answer_deadline:   the site does not answer one round, connected or not.
    approval_deadline: the site does not accept the study.

    After one site has stopped a study, the others get `grace` to do so too, so that the analyst hears of all at once.

    open_calls:    the most calls that are served at once, each by a thread. `capacity.py` shares them out.
    network_drive: treat the home as on one, even if it does not look so.
    """

    away_deadline: timedelta = timedelta(days=3)
    answer_deadline: timedelta = timedelta(days=4)
    approval_deadline: timedelta = timedelta(days=30)
    certificate_lifetime: timedelta = timedelta(days=365)
    grace: timedelta = timedelta(seconds=2)
    open_calls: int = 8192
    network_drive: bool = False


def parse_duration(text: str) -> timedelta:
    match = re.fullmatch(r"([0-9]{1,6}(?:\.[0-9]+)?)([dhms])", text)
    seconds = float(match[1]) * _UNITS[match[2]][1] if match else 0
    if not 0 < seconds <= 3650 * 86400:
        raise InputError(f"{text!r} is not a duration of up to 3650d. Write a number and s, m, h or d, such as 36h.")
    return timedelta(seconds=seconds)


def in_words(duration: timedelta) -> str:
    seconds = duration.total_seconds()
    unit, length = next((unit for unit in _UNITS.values() if seconds % unit[1] == 0), _UNITS["s"])
    return f"{seconds / length:g} {unit}{'' if seconds == length else 's'}"
