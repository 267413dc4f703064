"""Serves the console from threads of the calling process, with Cheroot."""

import logging
import socket
import ssl
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fedinla.errors import InputError
from fedinla.wire.daemons import log
from fedinla_client.console.logins import Logins
from fedinla_client.console.settings import ConsoleSettings
from fedinla_client.console.stewards import Stewards
from fedinla_client.site.budgets import Budgets

try:
    from cheroot.ssl.builtin import BuiltinSSLAdapter
    from cheroot.wsgi import Server

    from fedinla_client.console.app import LARGEST_REQUEST_BYTES, create_app
except ModuleNotFoundError as error:
    raise InputError(f"The console needs {error.name}. Install it with: pip install 'fedinla[console]'") from None

_THREADS = 16  # A browser opens up to six connections, and one that is still silent holds a thread.


class _Server(Server):
    def error_log(self, msg: str = "", level: int = logging.INFO, traceback: bool = False) -> None:
        log("console connection failed", min(level, logging.WARNING), cause=msg)


class _Tls(BuiltinSSLAdapter):
    def wrap(self, sock: socket.socket) -> tuple[ssl.SSLSocket, dict[str, Any]]:
        """Cheroot shakes hands in the one thread that accepts, where a silent caller would hold up all others."""
        secured = self.context.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
        return secured, {"wsgi.url_scheme": "https"}


@contextmanager
def serving(
    home: Path, site: str, results: Path, settings: ConsoleSettings, budgets: Budgets | None = None
) -> Iterator[str]:
    """Yields the address for a browser."""
    address, logins = settings.address, Logins(Stewards(home), settings.idle_minutes)
    app = create_app(home, site, results, settings, logins, budgets)
    server = _Server((address.host, address.port), app, _THREADS, "fedinla", request_queue_size=64, shutdown_timeout=1)
    server.max_request_header_size = server.max_request_body_size = LARGEST_REQUEST_BYTES
    if settings.certificate and settings.key:
        server.ssl_adapter = _tls(settings.certificate, settings.key)
    try:
        server.prepare()
    except OSError as error:
        raise InputError(
            f"The console cannot listen on {address}. If another program does, change `listen` under [console].",
            f"({error})",
        ) from None
    threading.Thread(target=server.serve, daemon=True).start()
    try:
        yield settings.link(int(server.bind_addr[1]))
    finally:
        server.stop()


def _tls(certificate: Path, key: Path) -> _Tls:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")  # or OpenSSL would ask
        return _Tls(str(certificate), str(key))
    except OSError as error:
        raise InputError(
            f"The console cannot use the certificate {certificate} with the key {key}: {error.strerror}. "
            "Give a matching pair as PEM files, the key without a passphrase."
        ) from None
