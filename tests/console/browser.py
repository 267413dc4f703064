"""A real Chromium, found on PATH, that visits only what the test serves on loopback."""

import os
import shutil
from contextlib import contextmanager

import pytest

from tests.federation.processes import until

QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update "
    "--disable-sync --no-proxy-server --disable-dev-shm-usage"
)


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def text(self, selector="main"):
        return self.find(selector).text

    @contextmanager
    def leaving(self):
        """Waits until what is done inside has loaded another page."""
        began = self.driver.execute_script("return performance.timeOrigin")
        yield
        loaded = "return document.readyState == 'complete' && performance.timeOrigin != arguments[0]"
        until(lambda: self.driver.execute_script(loaded, began))

    def follow(self, words):
        with self.leaving():
            self.driver.find_element("partial link text", words).click()

    def press(self, keys):
        self.driver.switch_to.active_element.send_keys(keys)

    def tab_to(self, selector):
        wanted = self.find(selector)
        for _ in range(40):
            self.press("\t")
            if self.driver.switch_to.active_element == wanted:
                return
        raise AssertionError(f"The keyboard does not reach {selector}")

    def log_in(self, link, name, password):
        self.driver.get(link)
        self.find("#name").send_keys(name)
        with self.leaving():
            self.find("#password").send_keys(f"{password}\n")

    def approve_by_keyboard(self):
        self.tab_to("[name=read]")
        self.press(" ")
        self.tab_to("#approve")
        with self.leaving():
            self.press("\n")

    def await_text(self, words):
        until(lambda: words in self.text() or self.driver.refresh())

    def resize(self, width, height=800):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def overflowing(self):
        """The elements that reach past the window's edge or whose text is cut off."""
        return self.driver.execute_script(
            """const edge = document.documentElement.clientWidth + 1;
            return [...document.querySelectorAll('body *')]
                .filter(e => e.getBoundingClientRect().right > edge || e.scrollWidth > e.clientWidth + 1)
                .map(e => e.outerHTML.slice(0, 80))"""
        )

    def complaints(self):
        """Since the last call. Whatever the content policy blocks is among them."""
        return [each["message"] for each in self.driver.get_log("browser") if each["level"] == "SEVERE"]


@contextmanager
def chromium(profile):
    webdriver = pytest.importorskip("selenium.webdriver")
    program, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("Chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in (*QUIET.split(), *as_root, f"--user-data-dir={profile}"):
        options.add_argument(flag)
    # Chromium's own services then have no name to reach.
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.add_experimental_option("prefs", {"credentials_enable_service": False})
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as running:
        yield Browser(running)
