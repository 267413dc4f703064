"""A site's home with studies that its real review has held, and its console, with no coordinator."""

import html
import re
import secrets
import shutil
import time
from pathlib import Path

from jinja2 import FileSystemBytecodeCache

from fedinla.study import Study
from fedinla_client import demo
from fedinla_client.console.app import create_app
from fedinla_client.console.logins import Logins
from fedinla_client.console.settings import ConsoleSettings
from fedinla_client.console.stewards import Stewards
from fedinla_client.policy import Policy, Proposal
from fedinla_client.site.budgets import Budgets
from fedinla_client.site.config import SiteConfig
from fedinla_client.site.consent import Consent
from fedinla_client.site.folder import StudyFolder

NAME, PASSWORD = "Grace Hopper", "a ship in port is safe"
ORIGIN = "http://127.0.0.1:8470"
KEYS = {"formula": "deaths ~ uvb + offset(log(expected))", "family": "poisson"}
CHEAP = 16
STORED = Path(__file__).with_name("fixtures") / "format-1"


class Site:
    """`now` is the time that its console sees."""

    def __init__(self, folder):
        self.home, self.file, self.now = folder / "home", folder / "rows.csv", time.time()
        shutil.copy(demo.FOLDER / "sites" / "Italy.csv", self.file)
        self.results, self.stewards = self.home / "results", Stewards(self.home, CHEAP)
        self.stewards.set_password(NAME, PASSWORD)
        self._studies, self._templates = {}, FileSystemBytecodeCache(folder.parent)

    def propose(self, policy=None, analyst="ada", sites=("east", "north", "south"), **keys):
        terms = Proposal(secrets.token_hex(6), Study.from_keys(KEYS | keys), "exact", sites, analyst, "rows", True)
        self._studies[terms.id] = terms, policy or Policy()
        folder = StudyFolder(self.home, terms.id)
        self.review(folder)
        return folder

    def review(self, folder):
        """As the daemon does on a proposal and after each decision. Returns the study if it may now be answered."""
        terms, policy = self._studies[folder.id]
        return Consent(terms, "north", SiteConfig({"rows": self.file}, policy, self.results), folder).seek()

    def console(self, budgets=None, **settings):
        chosen = ConsoleSettings(**settings)
        logins = Logins(self.stewards, chosen.idle_minutes, lambda: self.now)
        app = create_app(self.home, "north", self.results, chosen, logins, budgets)
        app.jinja_env.bytecode_cache = self._templates  # or each test would compile them again
        return app

    def steward(self, policy=None):
        config = SiteConfig({"rows": self.file}, policy or Policy(), self.results)
        visitor = Visitor(self.console(Budgets(self.home, "north", config)))
        assert visitor.log_in().status_code == 303
        return visitor


class Visitor:
    """Keeps cookies, and sends a page's hidden fields back as a browser would."""

    def __init__(self, app, origin=ORIGIN):
        self.app, self.origin, self.client, self.fields = app, origin, app.test_client(), {}

    def get(self, path, **options):
        page = self.client.get(path, base_url=self.origin, **options)
        self.fields |= re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', page.text)
        return page

    def read(self, path):
        page = self.get(path)
        assert page.status_code == 200, page.text
        return words_of(page)

    def post(self, path, headers=None, **fields):
        headers = {"Origin": self.origin} if headers is None else headers
        return self.client.post(path, base_url=self.origin, headers=headers, data=self.fields | fields)

    def log_in(self, name=NAME, password=PASSWORD, path="/login"):
        self.get(path)
        return self.post("/login", name=name, password=password)

    @property
    def is_in(self):
        return self.get("/").status_code == 200


def words_of(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", re.sub(r"</?(bdi|b)>", "", page.text))).split())
