"""Sessions and failed attempts. They are kept in memory, so a restart logs everyone out."""

import hmac
import math
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from fedinla_client.console.stewards import Steward, Stewards, name_key

_LONGEST_SESSION_SECONDS = 12 * 3600
_WINDOW_SECONDS = 15 * 60
_FAILURES_FOR_A_NAME = 5
_FAILURES_FROM_AN_ADDRESS = 30


class ThrottledError(Exception):
    def __init__(self, seconds: float) -> None:
        self.seconds = math.ceil(seconds)


@dataclass
class _Session:
    steward: Steward
    began: float
    seen: float


def new_token() -> str:
    return secrets.token_urlsafe(32)


class Logins:
    """A browser holds a random token from its first visit on, and gets a new one when it logs in."""

    def __init__(self, stewards: Stewards, idle_minutes: float, clock: Callable[[], float] = time.time) -> None:
        self.stewards, self._idle_seconds, self._clock = stewards, 60 * idle_minutes, clock
        self._key = secrets.token_bytes(32)
        self._lock = threading.Lock()
        self._sessions: dict[str, _Session] = {}
        self._failures: list[tuple[float, str, str]] = []

    def log_in(self, name: str, password: str, address: str) -> str | None:
        """The session's token, or None for a wrong name or password. Raises `ThrottledError` without trying them."""
        known = self.stewards.find(name)
        account = known.salt if known else name_key(name)  # so a new password lifts the wait
        self._charge(account, address)
        if not (steward := self.stewards.verify(name, password)):
            return None
        token, now = new_token(), self._clock()
        with self._lock:
            self._failures = [each for each in self._failures if each[1] != account]
            self._sessions = {key: each for key, each in self._sessions.items() if self._is_fresh(each)}
            self._sessions[token] = _Session(steward, now, now)
        return token

    def log_out(self, token: str) -> None:
        with self._lock:
            self._sessions.pop(token, None)

    def steward_of(self, token: str) -> str:
        """Empty unless the session is alive. It ends with the steward's removal or new password."""
        if not (session := self._sessions.get(token)):
            return ""
        if not self._is_fresh(session) or self.stewards.find(session.steward.name) != session.steward:
            self.log_out(token)
            return ""
        session.seen = self._clock()
        return session.steward.name

    def form_token(self, token: str) -> str:
        """What a form must carry, which a page of another origin cannot read or work out."""
        return hmac.new(self._key, token.encode(), "sha256").hexdigest()

    def _is_fresh(self, session: _Session) -> bool:
        now = self._clock()
        return now - session.seen < self._idle_seconds and now - session.began < _LONGEST_SESSION_SECONDS

    def _charge(self, account: str, address: str) -> None:
        """An attempt counts as failed until it succeeds, or many could be made at once."""
        now = self._clock()
        with self._lock:
            self._failures = [each for each in self._failures if now - each[0] < _WINDOW_SECONDS]
            for_name = [when for when, each, _ in self._failures if each == account]
            from_address = [when for when, _, each in self._failures if each == address]
            for times, most in ((for_name, _FAILURES_FOR_A_NAME), (from_address, _FAILURES_FROM_AN_ADDRESS)):
                if len(times) >= most:
                    raise ThrottledError(times[-most] + _WINDOW_SECONDS - now)
            self._failures.append((now, account, address))
