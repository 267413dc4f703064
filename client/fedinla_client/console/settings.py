"""Where the console listens, and under which name a browser may reach it."""

from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from fedinla.errors import InputError
from fedinla.wire.addresses import Address, check_host
from fedinla_client.site.sections import HostPort, Section, SitePath

_LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")
_EVERY_ADDRESS = ("0.0.0.0", "::")


class ConsoleSettings(Section):
    """[console] in site.toml. `url` is what a steward types, if not `listen`: a DNS name, or a proxy that adds TLS."""

    listen: HostPort = "127.0.0.1:8470"
    url: str = ""
    certificate: SitePath | None = None
    key: SitePath | None = None
    idle_minutes: float = Field(default=30, gt=0, le=720)

    @property
    def address(self) -> Address:
        return Address.parse(self.listen)

    @property
    def schemes(self) -> dict[str, str]:
        """Each host name that a request may carry, with the scheme that the browser uses for it."""
        address, own = self.address, "https" if self.certificate else "http"
        names = [address.host.lower(), *(_LOOPBACK_NAMES if address.is_loopback else ())]
        public = urlsplit(self.url)
        listening = {name: own for name in names if name not in _EVERY_ADDRESS}
        return listening | ({public.hostname: public.scheme} if public.hostname else {})

    def link(self, port: int = 0) -> str:
        """With no slash at the end. `port` is the one that the system chose, if `listen` left that open."""
        address = Address(self.address.host, port or self.address.port)
        return self.url or f"{'https' if self.certificate else 'http'}://{address}"

    @field_validator("url")
    @classmethod
    def _is_origin(cls, text: str) -> str:
        parts = urlsplit(text := text.rstrip("/"))
        try:
            address = Address(check_host(parts.hostname or ""), parts.port or 0)
            schemes = ("https", "http") if address.is_loopback else ("https",)
            is_origin = text.lower() in (f"{scheme}://{address}".removesuffix(":0") for scheme in schemes)
        except (InputError, ValueError):
            is_origin = False
        if not is_origin:
            raise ValueError('Write https://HOST or https://HOST:PORT with no path, such as "https://data.example.org"')
        return text

    @model_validator(mode="after")
    def _is_guarded(self) -> Self:
        address = self.address
        if bool(self.certificate) != bool(self.key):
            raise ValueError("Give both `certificate` and `key`, or neither")
        if not (address.is_loopback or self.certificate):
            raise ValueError(
                f"Other machines can reach {address}, and passwords would cross the network in the clear. "
                "Give `certificate` and `key`, or listen on 127.0.0.1"
            )
        if address.host in _EVERY_ADDRESS and not self.url:
            raise ValueError(f"To listen on {address}, give the `url` that stewards will type")
        return self
