"""The console as a steward meets it: real commands, and a real browser."""

import os
import re
import signal
import socket

import pandas as pd
import pytest

from fedinla.results import read_result
from fedinla.wire.certificates import Role
from fedinla_client.audit.events import Answered
from fedinla_client.console.server import serving
from fedinla_client.console.settings import ConsoleSettings
from fedinla_client.console.stewards import Stewards
from fedinla_client.policy import Policy
from fedinla_client.site.folder import StudyFolder
from tests.console.servers import SECRET
from tests.console.site import CHEAP, NAME, PASSWORD
from tests.federation.consortium import FILES, QUICK, Consortium, assert_same_posterior, fit_locally
from tests.federation.processes import Command, until
from tests.postgres import postgres  # noqa: F401

pytestmark = pytest.mark.slow
PHONE, DESK = 320, 1100


def test_a_study_goes_from_submission_through_the_browser_at_a_postgresql_site_to_its_report(
    tmp_path,
    postgres,  # noqa: F811
    browser,
    hook,
):
    postgres.load("counties", pd.read_csv(FILES["Italy"]))
    data_set = postgres.data_set("rows", "select * from counties")
    with Consortium(tmp_path) as consortium, socket.create_server(("127.0.0.1", 0)) as silent:
        home = consortium.serve({name: FILES[name] for name in ("France", "UK")}).join("Italy", Role.SITE).home
        # The mail server never answers, which must hold up neither the study nor the webhook.
        (home / "site.toml").write_text(
            data_set
            + f'[console]\nlisten = "127.0.0.1:0"\n[webhook]\nurl = "{hook.url}"\n'
            + f'[mail]\nserver = "127.0.0.1:{silent.getsockname()[1]}"\nfrom = "a@example.org"\nto = "b@example.org"\n'
        )
        daemon = Command("fedinla", "site", "serve", "--console", "--home", home)
        consortium.callback(daemon.kill)
        daemon.await_event("connected")
        assert "fedinla site stewards --add" in daemon.stdout
        Stewards(home, CHEAP).set_password(NAME, PASSWORD)

        folder = StudyFolder(home, consortium.submit(QUICK.having(title="Sun and skin"), sites=tuple(FILES)))
        ((_, _, notice),) = until(lambda: hook.requests)
        browser.log_in(notice["link"], NAME, PASSWORD)
        assert browser.text("h1") == "Sun and skin" and "95 complete rows" in browser.text("#columns")
        assert not any(isinstance(each, Answered) for each in folder.log.events(folder.id))
        browser.approve_by_keyboard()

        result = consortium.result(folder.id)
        assert_same_posterior(result, fit_locally(QUICK))
        browser.await_text("Open the study's report")
        assert f"Approved by the steward, {NAME} (console)." in browser.text("#steps")
        browser.follow("Open this site's own report")
        browser.follow("study report")
        assert f"{result.fixed.values[1, 0]:.3f}"[:-1] in browser.text("main table")
        assert browser.find(".ticks span").value_of_css_property("position") == "absolute"
        browser.driver.get(notice["link"])
        browser.follow("Audit log")
        assert "The log is intact" in browser.text("#verdict")
        assert browser.complaints() == []

        until(lambda: hook.events == ["waiting", "finished"])
        silent.close()
        assert daemon.await_event("notice not sent")["by"] == "mail"
        assert SECRET not in daemon.terminate().wait().stderr


def test_odd_words_stay_text_and_fit_a_phone_and_a_steward_can_decline_or_withdraw(site, browser):
    markup, long = '<img src=x onerror="document.title=1">', "W" * 150
    about = {"title": f"{markup}\u202e{long}", "purpose": long * 20, "reference": long}
    left = site.propose(**about)
    left.decide(approved=True)
    site.review(left)
    declined = site.propose(Policy(min_cell=1), long[:60], (long[:60], "north", "שלום"), **about)
    with serving(site.home, "north", site.results, ConsoleSettings(listen="127.0.0.1:0")) as link:
        browser.log_in(link, NAME, PASSWORD)
        for path in ("/", "/audit", f"/studies/{declined.id}"):
            browser.driver.get(link + path)
            for width in (DESK, PHONE):
                browser.resize(width)
                assert browser.overflowing() == [], (path, width)
        assert browser.text("h1") == f"{markup}\\u202e{long}"
        for folder, button, outcome in ((declined, "#decline", "Declined"), (left, "#withdraw", "Withdrawn")):
            browser.driver.get(f"{link}/studies/{folder.id}")
            browser.tab_to(".panel summary")
            browser.press("\n")
            browser.tab_to(button)
            with browser.leaving():
                browser.press("\n")
            assert browser.text(".standing .badge") == outcome
        browser.resize(DESK)
    assert declined.is_declined and left.is_withdrawn and browser.complaints() == []


def test_the_demo_waits_for_its_steward_and_cleans_up(tmp_path, browser):
    (scratch := tmp_path / "scratch").mkdir()
    demo = Command(
        "fedinla", "demo", "--console", "--no-report", "--out", tmp_path / "out", env={"TMPDIR": str(scratch)}
    )
    try:
        told = until(lambda: re.search(r"Open: +(.*)\n +Name: +(.*)\n +Password: (.*)\n", demo.stderr))
        browser.log_in(*told.groups())
        browser.follow("Melanoma deaths")
        assert not (tmp_path / "out").exists()
        browser.approve_by_keyboard()
        until(lambda: "Press Ctrl-C" in demo.stderr)
        browser.driver.refresh()
        browser.follow("Open the study's report")
        assert "Heterogeneity between sites" in browser.text() and any(scratch.iterdir())
        os.kill(demo.pid, signal.SIGINT)
        demo.wait()
    finally:
        demo.kill()
    assert read_result(tmp_path / "out").summary["rows"] == 354 and not any(scratch.iterdir())
