"""Starts a browser and the review server, for the tests and for `benchmarks/speed/review_pages.py`."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

from selenium import webdriver

DRIVERS = {"chromium": "chromedriver", "firefox": "geckodriver"}


def open_browser(name="chromium"):
    return _firefox() if name == "firefox" else _chromium()


def _firefox():
    options = webdriver.FirefoxOptions()
    if firefox := shutil.which("firefox-esr") or shutil.which("firefox"):
        options.binary_location = firefox
    options.add_argument("-headless")
    options.set_preference("network.dns.disabled", True)  # the pages must work offline
    return webdriver.Firefox(options, webdriver.FirefoxService(shutil.which("geckodriver")))


def _chromium():
    options = webdriver.ChromeOptions()
    if chromium := shutil.which("chromium"):
        options.binary_location = chromium
    for flag in (
        "headless",
        "disable-gpu",
        "disable-quic",
        "disable-background-networking",
        "disable-component-update",
    ):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")  # the pages must work offline
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def set_screen(browser, width, height):
    """Returns the width that the page gets, because Firefox's window has a least one."""
    if browser.name == "firefox":
        frame = browser.execute_script("return [outerWidth - innerWidth, outerHeight - innerHeight]")
        browser.set_window_size(width + frame[0], height + frame[1])
        return max(width, browser.execute_script("return innerWidth"))
    screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    return width


@contextmanager
def reviewing(*arguments):
    with serving(*arguments) as (url, _):
        yield url


@contextmanager
def serving(*arguments):
    """Runs `sleepfc review`, and yields its address and process. Then it is killed, with no chance to save."""
    command = [sys.executable, "-m", "sleepfc_jax", "review", "--no-browser", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().strip(), server
        finally:
            server.kill()
