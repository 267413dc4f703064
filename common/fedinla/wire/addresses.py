"""HOST:PORT, where HOST is a DNS name, an IPv4 address or an IPv6 address in brackets."""

import ipaddress
import re
from dataclasses import dataclass

from fedinla.errors import InputError

_DNS_NAME = re.compile(r"[A-Za-z0-9_]([A-Za-z0-9_.-]{0,251}[A-Za-z0-9])?")


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        match = re.fullmatch(r"(?:\[(.+)\]|([^:]+)):([0-9]{1,5})", text)
        if not match or int(match[3]) > 65535:
            raise InputError(f"{text!r} is not an address. Write HOST:PORT, such as hub.example.org:7443.")
        return cls(check_host(match[1] or match[2]), int(match[3]))

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.host).is_loopback if is_ip(self.host) else self.host.lower() == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def check_host(host: str) -> str:
    if not is_ip(host) and not _DNS_NAME.fullmatch(host):
        raise InputError(f"{host!r} is neither a DNS name nor an IP address.")
    return host
