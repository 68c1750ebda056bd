import os
import shutil

import pytest
from selenium import webdriver

from .page import Page
from .runs import write_run

QUIET = "background-networking", "component-update", "gpu", "quic", "sync", "dev-shm-usage"


@pytest.fixture(scope="package")
def browser():
    """Headless Chromium with the room that a laptop of 1366 × 768 leaves for a page."""
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    assert binary and driver, "install chromium and chromium-driver, as scripts/test does"
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = ["--headless", "--no-first-run", *(f"--disable-{name}" for name in QUIET)]
    for flag in flags + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        size = {"width": 1366, "height": 650, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        yield browser


@pytest.fixture
def visit(browser):
    """Open reports. Any error in the browser's console fails the test."""
    yield lambda path: Page(browser, path)
    browser.execute_script("localStorage.clear()")
    browser.get("about:blank")
    assert [entry["message"] for entry in browser.get_log("browser")] == []


@pytest.fixture(scope="package")
def run(tmp_path_factory):
    return write_run(tmp_path_factory.mktemp("input"), tmp_path_factory.mktemp("runs") / "run 7")


@pytest.fixture
def page(visit, run):
    return visit(run / "report.html")
