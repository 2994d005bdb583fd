"""The real service as a child process, and its page in headless Chromium."""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from urllib.parse import urlsplit

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.service.processes import launch

PATIENCE = 240  # Seconds. It only ends a hang, and must cover first-time compilation.


@contextmanager
def started(*arguments, **environment):
    """A running command's `url`, an `http` client for it, and its `process`."""
    with launch(arguments, variables=environment) as process, ThreadPoolExecutor(2) as reader:
        try:
            announcement = reader.submit(process.stderr.readline).result(PATIENCE)
            url = re.search(r"http://[\d.]+:\d+", announcement)
            assert url, announcement
            reader.submit(process.stderr.read)
            reader.submit(process.stdout.read)
            with httpx.Client(base_url=url[0], timeout=PATIENCE, trust_env=False) as http:
                yield SimpleNamespace(url=url[0], http=http, process=process)
        finally:
            process.kill()


@pytest.fixture
def start(tab):
    with ExitStack() as processes:
        yield lambda *arguments, **environment: processes.enter_context(started(*arguments, **environment))


@pytest.fixture(scope="package")
def service(tab):
    with started("serve", "--port", 0) as service:
        yield service


# Playwright keeps an event loop running in this thread, so it must not outlive these tests.
@pytest.fixture(scope="package")
def tab(chromium):
    """One for all, since opening it takes longer than most tests."""
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--disable-gpu", "--disable-quic"]
        )
        yield browser.new_page(locale="en-US", timezone_id="America/New_York")


@pytest.fixture
def page(tab, start):
    """Fails its test on an outside request, or a console error that `page.provoked` does not match.

    It depends on `start` so that it leaves before the service ends.
    """
    errors, urls = [], []
    listeners = {
        "console": lambda message: message.type == "error" and errors.append(message.text),
        "pageerror": lambda error: errors.append(error.stack),
        "request": lambda request: urls.append(request.url),
        "websocket": lambda socket: urls.append(socket.url),
    }
    tab.provoked = None
    tab.set_viewport_size({"width": 1280, "height": 720})
    tab.emulate_media(color_scheme="light")
    tab.context.set_offline(False)
    for event, listener in listeners.items():
        tab.on(event, listener)
    yield tab
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    host = urlsplit(tab.url).netloc
    if host:
        tab.evaluate("localStorage.clear(); sessionStorage.clear()")
    tab.goto("about:blank")
    tab.unroute_all()
    assert {urlsplit(url.removeprefix("blob:")).netloc for url in urls} == {host}
    assert [error for error in errors if not (tab.provoked and re.search(tab.provoked, error))] == []
