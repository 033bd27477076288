import os
import shutil

import pytest

from tests.coordinator.report.pages import Tab, awkward_feeder, finished_run


def _missing(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="module")
def chromium():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        _missing("needs Chromium: apt-get install chromium")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        _missing("needs Playwright: pip install 'varmesh[test]'")
    with sync_playwright() as playwright:
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        with playwright.chromium.launch(executable_path=path, args=[only_loopback]) as browser:
            yield browser


@pytest.fixture
def tab(chromium):
    # Far from UTC, so that a time that the browser has shifted shows.
    size, zone = {"width": 1280, "height": 900}, "Asia/Kolkata"
    with chromium.new_page(viewport=size, timezone_id=zone) as page:
        page.set_default_timeout(90_000)
        yield Tab(page)


@pytest.fixture(scope="session")
def awkward_run():
    return finished_run(awkward_feeder(), algorithm="sweep", drop=0.2, delay_ms=2)
