"""Notices as a JSON object in a POST. The address often is the credential, so no message quotes it."""

import json
from contextlib import suppress
from http.client import HTTPException
from typing import Self
from urllib import request
from urllib.error import URLError
from urllib.parse import urlsplit

from pydantic import SecretStr, field_validator, model_validator

from fedinla.wire.addresses import Address
from fedinla_client.notices.channel import TIMEOUT_SECONDS, Channel, secret_in
from fedinla_client.notices.notice import Notice
from fedinla_client.site.sections import SitePath

_URLS = "begin with https://, or with http:// on this machine, and have no space, user or password"


class Webhook(Channel):
    """[webhook] in site.toml."""

    name = "webhook"
    url: SecretStr | None = None
    url_file: SitePath | None = None
    token_file: SitePath | None = None

    def send(self, notice: Notice) -> None:
        url = self.url.get_secret_value() if self.url else secret_in(self.url_file).strip() if self.url_file else ""
        if not _is_safe(url):
            raise self.undelivered(f"its address must {_URLS}")
        headers = {"Content-Type": "application/json", "User-Agent": "fedinla"}
        headers |= {"Authorization": f"Bearer {secret_in(self.token_file)}"} if self.token_file else {}
        post = request.Request(url, json.dumps(notice.as_json()).encode(), headers)
        try:
            with self._opener(url).open(post, timeout=TIMEOUT_SECONDS) as answer:
                status = answer.status
        except (OSError, HTTPException, ValueError) as error:
            raise self.undelivered(error.reason if isinstance(error, URLError) else error) from None
        if status >= 300:
            raise self.undelivered(
                f"the server answered {status}{', a redirect, which is not followed' * (status < 400)}"
            )

    def _opener(self, url: str) -> request.OpenerDirector:
        """It has no handler for redirects or other schemes."""
        opener, proxies = request.OpenerDirector(), request.ProxyHandler({} if _is_local(url) else None)
        for handler in (proxies, request.HTTPHandler(), request.HTTPSHandler(context=self.tls())):
            opener.add_handler(handler)
        return opener

    @field_validator("url")
    @classmethod
    def _is_guarded(cls, url: SecretStr) -> SecretStr:
        if not _is_safe(url.get_secret_value()):
            raise ValueError(f"It must {_URLS}")
        return url

    @model_validator(mode="after")
    def _has_one_address(self) -> Self:
        if bool(self.url) == bool(self.url_file):
            raise ValueError("Give either `url` or `url_file`")
        return self


def _is_safe(url: str) -> bool:
    with suppress(ValueError):
        parts = urlsplit(url)
        is_plain = all("!" <= c <= "~" for c in url) and "@" not in parts.netloc and parts.port != 0
        return is_plain and bool(parts.hostname) and parts.scheme in ("https", "http" if _is_local(url) else "https")
    return False


def _is_local(url: str) -> bool:
    return Address(urlsplit(url).hostname or "", 0).is_loopback
