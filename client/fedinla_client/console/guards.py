"""What every request passes before it reaches a page, and the headers of every answer. Logging in and out."""

import hmac
import logging
import math
import re
from collections.abc import Mapping

from flask import Flask, abort, g, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue
from werkzeug.wrappers import Response

from fedinla.wire.daemons import log
from fedinla.wording import counted
from fedinla_client.console.logins import Logins, ThrottledError, new_token

NOTHING_LOADS = "default-src 'none'; base-uri 'none'; frame-ancestors 'none'; img-src data:"
_HEADERS = {
    "Content-Security-Policy": f"{NOTHING_LOADS}; style-src 'self'; form-action 'self'",
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",  # Under no-referrer, a browser would send its forms with the Origin "null".
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
_HOST = re.compile(r"(?:\[(?P<ip>[0-9a-f:.]+)\]|(?P<name>[a-z0-9_.-]+))(?::(?P<port>[0-9]{1,5}))?")
_TOKEN = re.compile(r"[A-Za-z0-9_-]{43}")
_OWN_PAGE = re.compile(r"/(audit|studies/[0-9a-f]{12})")
_OPEN_TO_ALL = ("login", "style")


class Guards:
    """`schemes` are the host names that are answered, each with its scheme. A page finds its steward in `g.steward`."""

    def __init__(self, app: Flask, logins: Logins, schemes: Mapping[str, str]) -> None:
        self._logins, self._schemes = logins, schemes
        app.before_request(self._admit)
        app.after_request(self._finish)
        app.add_url_rule("/login", view_func=self.login, methods=["GET", "POST"])
        app.add_url_rule("/logout", view_func=self.logout, methods=["POST"])

    def login(self) -> ResponseReturnValue:
        name, wanted = request.form.get("name", ""), request.values.get("next", "")
        onward = redirect(wanted if _OWN_PAGE.fullmatch(wanted) else url_for("studies"), 303)
        if request.method != "POST":
            return onward if g.steward else self._login_page()
        address = request.remote_addr or ""
        try:
            token = self._logins.log_in(name, request.form.get("password", ""), address)
        except ThrottledError as error:
            wait = counted(math.ceil(error.seconds / 60), "minute")
            page = self._login_page(f"Too many attempts have failed. Try again in {wait}.")
            return page, 429, {"Retry-After": str(error.seconds)}
        if not token:
            log("console login failed", logging.WARNING, address=address)  # The name may be a mistyped password.
            return self._login_page("The name or the password is wrong."), 403
        self._logins.log_out(g.token)
        g.token = token
        log("console login", steward=self._logins.steward_of(token), address=address)
        return onward

    def logout(self) -> ResponseReturnValue:
        self._logins.log_out(g.token)
        g.token = new_token()
        return redirect(url_for("login"), 303)

    def _login_page(self, problem: str = "") -> str:
        return render_template("login.html", problem=problem, has_stewards=bool(self._logins.stewards.records()))

    def _admit(self) -> ResponseReturnValue | None:
        host = request.headers.get("Host", "").lower()
        parts = _HOST.fullmatch(host)
        # Any other name may be one that another party has pointed at this machine. A tunnel may change the port.
        if not parts or not (scheme := self._schemes.get(parts["ip"] or parts["name"])):
            text = "The console does not answer to this host name. If it should, set `url` under [console]."
            return Response(text, 400, mimetype="text/plain")
        g.secure = scheme == "https"
        g.cookie = f"{'__Host-' * g.secure}fedinla-{parts['port'] or ''}"  # Browsers share cookies between ports.
        sent = request.cookies.get(g.cookie, "")
        g.token = sent if _TOKEN.fullmatch(sent) else new_token()
        g.form_token = self._logins.form_token(g.token)
        g.steward = self._logins.steward_of(g.token)
        is_change = request.method not in ("GET", "HEAD")
        if is_change and request.headers.get("Origin", "").lower() != f"{scheme}://{host}":
            abort(403, "That request did not come from the console's own page, so nothing was done.")
        if not g.steward and request.endpoint not in _OPEN_TO_ALL:
            wanted = _OWN_PAGE.match(request.path)
            return redirect(url_for("login", next=wanted and wanted[0], lapsed=1 if is_change else None), 303)
        if is_change and not hmac.compare_digest(request.form.get("token", "").encode(), g.form_token.encode()):
            abort(403, "That page was out of date, so nothing was done. Open it again.")
        return None

    def _finish(self, response: Response) -> Response:
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)
        if "token" in g and g.token != request.cookies.get(g.cookie):
            # Lax lets a link in a notice open its study. No GET changes anything.
            response.set_cookie(g.cookie, g.token, secure=g.secure, httponly=True, samesite="Lax")
        return response
