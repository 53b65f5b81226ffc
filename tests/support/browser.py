"""Real Chromium, started once for all the tests of a process."""

import asyncio
import contextlib
import shutil
from urllib.parse import urlsplit

import pytest

LAPTOP, PHONE = {"width": 1366, "height": 768}, {"width": 390, "height": 844}


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-quic"])
        try:
            yield browser
        finally:
            browser.close()


class Tab:
    """A Playwright `page`, with what it complained of and what it asked for beyond the addresses that were opened.

    `errors` holds console errors and warnings, uncaught exceptions and dialogs. `outside` holds URLs.
    """

    def __init__(self, browser, viewport=LAPTOP, **options):
        self.page, self.errors, self.outside, self._own = browser.new_page(viewport=viewport, **options), [], [], set()
        self.page.set_default_timeout(20_000)
        self.page.on("console", lambda said: said.type in ("error", "warning") and self.errors.append(said.text))
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("dialog", lambda dialog: (self.errors.append(f"dialog: {dialog.message}"), dialog.dismiss()))
        self.page.on("request", lambda request: self._asked(request.url))
        self.page.on("websocket", lambda socket: self._asked(socket.url))

    def open(self, address):
        """A URL or a Path. Gives the page."""
        url = address if isinstance(address, str) else address.as_uri()
        self._own.add(_site(url))
        self.page.goto(url)
        return self.page

    def _asked(self, url):
        if not url.startswith(("data:", "blob:")) and _site(url) not in self._own:
            self.outside.append(url)


def _site(url):
    """The host and port of a server, or the path of a file."""
    parts = urlsplit(url)
    return parts.netloc or parts.path


@pytest.fixture(scope="session")
def shared_chromium():
    pytest.importorskip("playwright.sync_api")
    if not shutil.which("chromium"):
        pytest.skip("chromium is not on PATH")
    with chromium() as started:
        loop = asyncio.get_running_loop()
        yield started, loop
        asyncio._set_running_loop(loop)


@pytest.fixture
def browser(shared_chromium):
    """Playwright leaves its loop marked as running, which forbids asyncio.run: so the mark is there for this test only.

    A test with a browser must run other loops in threads or processes.
    """
    started, loop = shared_chromium
    asyncio._set_running_loop(loop)
    yield started
    asyncio._set_running_loop(None)


@pytest.fixture
def tab(browser):
    """Fails its test on any error or outside request. A test that expects some takes them out of the lists."""
    opened = Tab(browser)
    yield opened
    opened.page.context.close()
    assert (opened.errors, opened.outside) == ([], [])
