import socket
import ssl
from contextlib import closing
from http.client import HTTPConnection, HTTPSConnection
from urllib.parse import urlsplit

import pytest
from pydantic import ValidationError

from fedinla.errors import InputError
from fedinla_client.console.server import serving
from fedinla_client.console.settings import ConsoleSettings
from tests.console.certificates import write_certificate
from tests.console.site import NAME, ORIGIN, PASSWORD, Visitor


def test_every_page_but_the_login_needs_a_session(site):
    folder, visitor = site.propose(), Visitor(site.console())
    visitor.get("/login")
    urls, answers = visitor.app.url_map.bind(""), {}
    for rule in visitor.app.url_map.iter_rules():
        values = {"study": folder.id, "choice": "approve", "page": "report.html"}
        path = urls.build(rule.endpoint, {name: values[name] for name in rule.arguments})
        answer = visitor.get(path) if "GET" in rule.methods else visitor.post(path, seen=folder.review.digest, read=1)
        answers[rule.endpoint] = answer.status_code == 303 and answer.location.startswith("/login")
    assert {name for name, is_guarded in answers.items() if not is_guarded} == {"login", "style"}
    assert not (folder.is_decided or folder.is_withdrawn)


@pytest.mark.parametrize("host", ["other.invalid:8470", "127.0.0.1.other.invalid", "other.invalid@127.0.0.1", ""])
def test_another_host_name_gets_no_page(site, host):
    answer = site.steward().get("/login", headers={"Host": host})
    assert (answer.status_code, answer.mimetype) == (400, "text/plain")


@pytest.mark.parametrize("origin", ["http://localhost:9000", "http://[::1]:8470"])
def test_any_name_for_loopback_and_a_tunnel_s_port_will_do(site, origin):
    assert Visitor(site.console(), origin).log_in().status_code == 303


def test_a_change_needs_the_console_s_origin_and_its_own_session_s_token(site):
    folder, steward = site.propose(), site.steward()
    other = Visitor(steward.app)
    other.log_in()
    other.get("/")
    steward.get(page := f"/studies/{folder.id}")
    for path in (f"{page}/approve", f"{page}/decline", f"{page}/withdraw", "/logout", "/login"):
        fields = {"read": 1, "name": NAME, "password": PASSWORD}
        for origin in ("null", "http://other.invalid", "http://127.0.0.1:8471", ORIGIN.replace("http", "https")):
            assert steward.post(path, {"Origin": origin}, **fields).status_code == 403
        assert steward.post(path, {}, **fields).status_code == 403
        for token in ("", "é", other.fields["token"]):
            assert steward.post(path, token=token, **fields).status_code == 403
    assert steward.get(f"{page}/approve?read=1").status_code == 405
    assert not (folder.is_decided or folder.is_withdrawn)
    assert steward.post(f"{page}/approve", read=1).status_code == 303


def test_nothing_is_cached_framed_or_scripted(site):
    folder, steward = site.propose(), site.steward()
    (site.results / folder.id).mkdir(parents=True)
    (site.results / folder.id / "report.html").write_text("<p>")
    report = f"/studies/{folder.id}/result/report.html"
    for path in ("/", "/login", "/audit", "/style.css", "/absent", f"/studies/{folder.id}", report):
        headers = steward.get(path).headers
        policy = dict(each.strip().partition(" ")[::2] for each in headers["Content-Security-Policy"].split(";"))
        assert policy["default-src"] == policy["frame-ancestors"] == "'none'" and "script-src" not in policy
        assert (policy["style-src"], "sandbox" in policy) == (
            ("'unsafe-inline'", True) if path == report else ("'self'", False)
        )
        assert (headers["Cache-Control"], headers["X-Content-Type-Options"]) == ("no-store", "nosniff")


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"listen": "192.0.2.1:8470"}, "in the clear"),
        ({"listen": "0.0.0.0:8470", "url": "https://data.example.org"}, "in the clear"),
        ({"listen": "[::]:8470", "certificate": "a", "key": "b"}, "give the `url`"),
        ({"certificate": "a"}, "Give both"),
        ({"url": "http://data.example.org"}, "https://HOST"),
        ({"url": "https://data.example.org/console"}, "no path"),
        ({"listen": "8470"}, "HOST:PORT"),
    ],
)
def test_settings_that_would_expose_a_password_or_cannot_work_are_refused(keys, complaint):
    with pytest.raises(ValidationError, match=complaint):
        ConsoleSettings(**keys)


def test_behind_a_proxy_that_adds_tls_the_cookie_is_secure(site):
    visitor = Visitor(site.console(url="https://data.example.org/"), "https://data.example.org")
    cookie = visitor.log_in().headers["Set-Cookie"]
    assert cookie.startswith("__Host-") and "Secure" in cookie and visitor.is_in


def test_it_serves_tls_while_another_caller_is_silent_or_speaks_plain_http(site, tmp_path, capfd):
    certificate, key = write_certificate(tmp_path)
    settings = ConsoleSettings(listen="127.0.0.1:0", certificate=certificate, key=key)
    with serving(site.home, "north", site.results, settings) as link:
        address = "127.0.0.1", urlsplit(link).port
        with closing(HTTPConnection(*address)) as plain, pytest.raises(OSError):
            plain.request("GET", "/login")
            plain.getresponse()
        secured = HTTPSConnection(*address, context=ssl.create_default_context(cafile=certificate))
        with socket.create_connection(address) as silent, closing(secured):
            secured.request("GET", "/login")
            answer = secured.getresponse()
            assert answer.status == 200 and "Secure" in answer.headers["Set-Cookie"]
            silent.setblocking(False)
            with pytest.raises(BlockingIOError):  # It was not first dropped for its silence.
                silent.recv(1)
    assert link.startswith("https://") and not capfd.readouterr().err


def test_a_taken_port_or_a_wrong_key_is_a_clear_error(site, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        cases = {
            "cannot listen": {"listen": f"127.0.0.1:{taken.getsockname()[1]}"},
            "matching pair": {
                "certificate": write_certificate(tmp_path)[0],
                "key": write_certificate(tmp_path, "b")[1],
            },
        }
        for complaint, keys in cases.items():
            settings = ConsoleSettings(**{"listen": "127.0.0.1:0"} | keys)
            with pytest.raises(InputError, match=complaint), serving(site.home, "north", site.results, settings):
                pass
