"""Puts the guards, the pages and their look together."""

import logging
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

from flask import Flask, render_template
from flask.typing import ResponseReturnValue
from jinja2 import StrictUndefined
from markupsafe import Markup
from werkzeug.exceptions import HTTPException, NotFound
from werkzeug.wrappers import Response

from fedinla.errors import FedinlaError
from fedinla.wire.daemons import log
from fedinla.wording import counted, printable
from fedinla_client.audit.narration import in_words
from fedinla_client.console.guards import Guards
from fedinla_client.console.logins import Logins
from fedinla_client.console.pages import Pages
from fedinla_client.console.settings import ConsoleSettings
from fedinla_client.console.studies import outline
from fedinla_client.site.budgets import Budgets

LARGEST_REQUEST_BYTES = 1 << 15


def create_app(
    home: Path, site: str, results: Path, settings: ConsoleSettings, logins: Logins, budgets: Budgets | None
) -> Flask:
    app = Flask(__package__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = LARGEST_REQUEST_BYTES
    app.jinja_options = {"undefined": StrictUndefined, "finalize": _as_text, "trim_blocks": True, "lstrip_blocks": True}
    app.jinja_env.globals |= {"site": site, "version": version("fedinla")}
    app.jinja_env.filters |= {"counted": counted, "in_words": in_words, "outline": outline}
    Guards(app, logins, settings.schemes)
    Pages(app, home, site, results, budgets)
    app.add_url_rule("/style.css", view_func=style)
    app.register_error_handler(Exception, _error_page)
    return app


def style() -> Response:
    """The report's own sheet comes first, so that the two look alike."""
    sheets = files("fedinla.report") / "templates" / "style.css", files("fedinla_client.console") / "console.css"
    return Response(b"\n".join(sheet.read_bytes() for sheet in sheets), mimetype="text/css")


def _as_text(value: object) -> object:
    """Escaping keeps text from being markup. This spells out what could hide it or reverse its neighbours."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _error_page(error: Exception) -> ResponseReturnValue:
    if isinstance(error, HTTPException):
        words = "There is no such page or study at this site." if isinstance(error, NotFound) else error.description
        return render_template("error.html", words=words, is_fault=False), error.code or 500
    log("console page failed", logging.WARNING if isinstance(error, FedinlaError) else logging.ERROR, cause=str(error))
    words = str(error) if isinstance(error, FedinlaError) else ""
    return render_template("error.html", words=words, is_fault=True), 500
