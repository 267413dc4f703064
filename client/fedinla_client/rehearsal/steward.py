"""One site of a rehearsal as it would really be run: under the default policy, with a steward at its console."""

import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

from fedinla_client.console.server import serving
from fedinla_client.console.settings import ConsoleSettings
from fedinla_client.console.stewards import Stewards
from fedinla_client.policy import Policy
from fedinla_client.site.config import SiteConfig
from fedinla_client.site.folder import StudyFolder

_NAME = "Demo Steward"
_CHECK_SECONDS = 0.05
_PATIENCE_SECONDS = 60


class StewardedSite(ExitStack):
    """Its console stays open until this is closed, which may be after the rehearsal."""

    def __init__(self, name: str, tell: Callable[[str], None]) -> None:
        super().__init__()
        self.name, self._tell, self.link = name, tell, ""

    def configured(self, config: SiteConfig) -> SiteConfig:
        return replace(config, policy=Policy(), report=True)

    def open_console(self, folder: StudyFolder, check_alive: Callable[[], None]) -> None:
        """Call once the sites' processes have started, since it starts threads."""
        _wait(lambda: folder.is_proposed, check_alive)
        password = "-".join(secrets.token_hex(2) for _ in range(4))
        Stewards(folder.home).set_password(_NAME, password)
        settings = ConsoleSettings(listen="127.0.0.1:0")
        self.link = self.enter_context(serving(folder.home, self.name, folder.home / "results", settings))
        self._tell(
            f"\nYou are the data steward of {self.name}, and the study waits for your decision.\n"
            f"  Open:     {self.link}\n  Name:     {_NAME}\n  Password: {password}\n"
        )

    def await_end(self, folder: StudyFolder, check_alive: Callable[[], None]) -> None:
        """The site's process must live until it has written what the console will show."""
        result = folder.home / "results" / folder.id
        _wait(lambda: folder.closed_as not in ("", "finished") or result.exists(), check_alive)


def _wait(is_done: Callable[[], bool], check_alive: Callable[[], None]) -> None:
    """If it takes too long, the console shows how far the site has come."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not is_done() and time.monotonic() < deadline:
        check_alive()
        time.sleep(_CHECK_SECONDS)
