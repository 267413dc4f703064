"""What mail and a webhook share."""

import ssl
from abc import abstractmethod
from pathlib import Path
from typing import ClassVar

from fedinla.errors import FedinlaError, InputError
from fedinla.textfiles import read_text
from fedinla_client.notices.notice import Notice
from fedinla_client.site.sections import Section, SitePath

TIMEOUT_SECONDS = 20


class Channel(Section):
    """`authority` is a PEM file to trust in place of the system's certificates."""

    name: ClassVar[str]
    authority: SitePath | None = None

    @abstractmethod
    def send(self, notice: Notice) -> None:
        """Raises a `FedinlaError` that quotes no credential, and nothing that the server said."""

    def check_usable(self) -> None:
        """At the start, and not when the first study waits. No server is called."""
        for key, path in self:
            if isinstance(path, Path) and not path.is_file():
                raise InputError(f"{path}, given as `{key}` under [{self.name}], is not a file. Check the path.")

    def tls(self) -> ssl.SSLContext:
        try:
            return ssl.create_default_context(cafile=self.authority)
        except OSError:
            raise InputError(
                f"{self.authority} is no readable PEM file. Check `authority` under [{self.name}]."
            ) from None

    def undelivered(self, cause: object) -> FedinlaError:
        if isinstance(cause, ssl.SSLCertVerificationError):
            cause = f"the server's certificate is not trusted ({cause.verify_message}); `authority` can name its issuer"
        elif not isinstance(cause, str):
            cause = (isinstance(cause, OSError) and cause.strerror) or type(cause).__name__
        return FedinlaError(f"The notice by {self.name} was not delivered: {cause}. Check [{self.name}] in site.toml.")


def secret_in(path: Path) -> str:
    """It is read for each notice, so it can be changed without a restart."""
    try:
        return read_text(path).strip("\r\n")
    except InputError as error:
        raise InputError(error.message) from None
