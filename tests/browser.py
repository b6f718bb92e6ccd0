"""Headless Chromium, with no network."""

import contextlib
import itertools
import os
import shutil

from selenium import webdriver
from selenium.webdriver.support.ui import WebDriverWait

FLAGS = (
    "headless", "disable-quic", "no-first-run", "disable-background-networking",
    "disable-component-update", "disable-sync", "use-angle=swiftshader",
    "enable-unsafe-swiftshader", "disable-dev-shm-usage", "window-size=1100,800",
    "host-resolver-rules=MAP * ~NOTFOUND",
)  # fmt: skip


@contextlib.contextmanager
def opened(page):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or shutil.which("chromium-browser") or ""
    for flag in (*FLAGS, *["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as browser:
        browser.get(page.resolve().as_uri())
        yield browser


def wait(browser, script):
    return WebDriverWait(browser, 60).until(lambda own: own.execute_script(f"return {script}"))


def text_under_pointer(browser, x=0, y=0):
    """About so many pixels from the picture's middle. Plotly is silent on a triangle's edge."""
    view, nudges = browser.find_element("id", "view"), itertools.cycle((0, 0, 1, 1, 3, 3))

    def hovered(own):
        row = y + next(nudges)
        for step in (2, 0):
            webdriver.ActionChains(own).move_to_element_with_offset(view, x + step, row).perform()
        return own.find_element("id", "tip").text

    return WebDriverWait(browser, 60).until(hovered)
