"""Which web proxy leads to an address. gRPC itself reads only the variables' lower-case names."""

import ipaddress
import os
from contextlib import suppress

from fedinla.wire.addresses import Address

# The first that is set counts.
_PROXY = ("grpc_proxy", "https_proxy", "HTTPS_PROXY", "http_proxy")
_EXCEPTIONS = ("no_grpc_proxy", "no_proxy", "NO_PROXY")


def proxy_for(address: Address) -> str:
    """Its URL, which may hold a password. Empty for a direct connection."""
    url = _first(_PROXY)
    if not url or address.is_loopback or any(_covers(each, address) for each in _first(_EXCEPTIONS).split(",")):
        return ""
    return url if "://" in url else f"http://{url}"


def _first(variables: tuple[str, ...]) -> str:
    return next(filter(None, (os.environ.get(name, "").strip() for name in variables)), "")


def _covers(exception: str, address: Address) -> bool:
    """An exception is *, a network, or a host with its subdomains and perhaps a port."""
    exception, host = exception.strip().lower().removesuffix(f":{address.port}").strip("[]"), address.host.lower()
    with suppress(ValueError):
        return ipaddress.ip_address(host) in ipaddress.ip_network(exception, strict=False)
    return exception == "*" or f".{host}".endswith(f".{exception.lstrip('*.')}")
