"""The coordinator's process. It is a fresh interpreter, so not even its memory or its arguments hold a data path."""

import json
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

from fedinla.errors import FedinlaError


class CoordinatorProcess:
    """Starts at once, so that it loads while the caller does."""

    def __init__(self) -> None:
        # -P keeps the working folder off the import path. In its own session, Ctrl-C reaches only the command.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "fedinla_server.rehearsal"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same, on Windows
        )

    def __enter__(self) -> "CoordinatorProcess":
        return self

    def __exit__(self, *_: object) -> None:
        with self._process:
            self._process.kill()

    def invite(self, scratch: Path, roles: Mapping[str, str]) -> dict[str, str]:
        """An invitation for each name. The coordinator lives in `scratch`, and removes it if this process is killed."""
        assert self._process.stdin and self._process.stdout
        try:
            self._process.stdin.write(json.dumps({"scratch": str(scratch), "members": roles}).encode() + b"\n")
            return json.loads(self._process.stdout.readline())
        except (OSError, ValueError):
            raise FedinlaError("The coordinator did not start. Its own message is above.") from None

    def check_alive(self) -> None:
        if (code := self._process.poll()) is not None:
            raise FedinlaError(f"The coordinator's process ended with code {code}. The machine may be out of memory.")
