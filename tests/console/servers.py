"""A web server and a mail server of the test's own, on loopback."""

import email
import email.policy
import json
import ssl
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from tests.console.certificates import write_certificate
from tests.federation.processes import free_port

SECRET = "xyzzy-plugh"


def server_tls(folder):
    context, (certificate, key) = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), write_certificate(folder)
    context.load_cert_chain(certificate, key)
    return context, certificate


class Hook(HTTPServer):
    """Keeps each request as (path, headers, body), and answers with `status`."""

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.socket = tls.wrap_socket(self.socket, server_side=True) if tls else self.socket
        self.url = f"http{'s' * bool(tls)}://127.0.0.1:{self.server_port}/{SECRET}"
        self.requests, self.status = [], 204
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    @property
    def events(self):
        return [body["event"] for _, _, body in self.requests]

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.server.requests.append((self.path, self.headers, json.loads(body or "{}")))
            self.send_response(self.server.status, SECRET)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

        do_GET = do_POST

        def log_message(self, *_):
            pass


class MailServer(ExitStack):
    def __init__(self, folder, security="none"):
        super().__init__()
        self.envelopes, self.logins, port = [], [], free_port()
        self.keys = {"server": f"127.0.0.1:{port}", "from": "site@example.org", "to": "grace@example.org"}
        self.keys["security"], options = security, {}
        if security != "none":
            context, certificate = server_tls(folder)
            (folder / "password").write_text(f"{SECRET}\n")
            self.keys |= {"authority": certificate, "user": "site", "password_file": folder / "password"}
            options = {"tls_context": context} if security == "starttls" else {"ssl_context": context}
        options |= {"authenticator": self._admit, "auth_require_tls": False, "server_hostname": "test"}
        controller = Controller(self, "127.0.0.1", port, **options)
        controller.start()
        self.callback(controller.stop)

    async def handle_DATA(self, server, session, envelope):
        self.envelopes.append(envelope)
        return "250 OK"

    def _admit(self, server, session, envelope, mechanism, login):
        self.logins.append(login.password.decode())
        return AuthResult(success=login == (b"site", SECRET.encode()), handled=False)

    @property
    def messages(self):
        return [email.message_from_bytes(each.content, policy=email.policy.default) for each in self.envelopes]
