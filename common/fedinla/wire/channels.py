"""gRPC over mutual TLS, with the settings that the two ends must agree on. There is no other kind of channel."""

from collections.abc import Callable
from typing import Any

import grpc
from cryptography import x509

from fedinla.wire.addresses import Address
from fedinla.wire.certificates import Key, key_pem, pem
from fedinla.wire.limits import MESSAGE_BYTES
from fedinla.wire.proxies import proxy_for

Options = list[tuple[str, int | str]]
# The authority's certificate, the server's, and the server's key.
ServerIdentity = tuple[x509.Certificate, x509.Certificate, Key]

# Both ends ping, so a firewall sees traffic and a dead peer is noticed. gRPC's own threads answer the pings, so a
# site that computes for a long time stays connected. A ping follows one interval of silence and gets three more.
PING_MILLISECONDS = 15_000
# What one site may have in flight.
WINDOW_BYTES = 2 << 20


def shared_options(ping_milliseconds: int) -> Options:
    return [
        ("grpc.max_receive_message_length", MESSAGE_BYTES),
        ("grpc.keepalive_time_ms", ping_milliseconds),
        ("grpc.keepalive_timeout_ms", 3 * ping_milliseconds),
        ("grpc.http2.ping_timeout_ms", 3 * ping_milliseconds),
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),
    ]


def server_options() -> Options:
    return [
        *shared_options(PING_MILLISECONDS),
        ("grpc.http2.max_ping_strikes", 0),  # Never drop a member for pinging.
        # Left to itself, gRPC widens each site's window until whole answers queue in memory.
        ("grpc.http2.bdp_probe", 0),
        ("grpc.http2.lookahead_bytes", WINDOW_BYTES),
        ("grpc.so_reuseport", 0),  # A second coordinator on the port must fail, not take half of the calls.
    ]


def server_credentials(
    authority: x509.Certificate,
    certificate: x509.Certificate,
    key: Key,
    if_changed: Callable[[], ServerIdentity | None] = lambda: None,
) -> grpc.ServerCredentials:
    """`if_changed` is asked before each handshake for what replaces the first three."""

    def configured(authority: x509.Certificate, certificate: x509.Certificate, key: Key) -> Any:
        return grpc.ssl_server_certificate_configuration([(key_pem(key), pem(certificate))], pem(authority))

    def fetch() -> Any:
        return configured(*changed) if (changed := if_changed()) else None

    first = configured(authority, certificate, key)
    return grpc.dynamic_ssl_server_credentials(first, fetch, require_client_authentication=True)


def open_channel(
    address: Address,
    authority: x509.Certificate,
    certificate: x509.Certificate,
    key: Key,
    ping_milliseconds: int = PING_MILLISECONDS,
) -> grpc.Channel:
    proxy = proxy_for(address)
    options: Options = [
        *shared_options(ping_milliseconds),
        ("grpc.http_proxy", proxy) if _is_usable(proxy) else ("grpc.enable_http_proxy", 0),
        ("grpc.enable_retries", 0),  # gRPC would keep a copy of what is sent. Members retry for themselves.
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.initial_reconnect_backoff_ms", 200),
        ("grpc.max_reconnect_backoff_ms", 10_000),
    ]
    credentials = grpc.ssl_channel_credentials(pem(authority), key_pem(key), pem(certificate))
    # With the scheme spelt out, a host called "unix" is still a host.
    return grpc.secure_channel(f"dns:///{address}", credentials, options)


def route(address: Address) -> str:
    """How a channel gets there, for an error. It leaves out the proxy's password."""
    if not (proxy := proxy_for(address)):
        return str(address)
    host = proxy.partition("://")[2].rpartition("@")[2].rstrip("/")
    way = f"through the proxy {host}" if _is_usable(proxy) else f"not through {host}, since a proxy must be http://"
    return f"{address} ({way})"


def _is_usable(proxy: str) -> bool:
    return proxy.startswith("http://")
