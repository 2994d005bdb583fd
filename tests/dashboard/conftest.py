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
def start(browser):
    with ExitStack() as processes:
        yield lambda *arguments, **environment: processes.enter_context(started(*arguments, **environment))


@pytest.fixture(scope="package")
def service(browser):
    with started("serve", "--port", 0) as service:
        yield service


# Playwright keeps an event loop running in this thread, so it must not outlive these tests.
@pytest.fixture(scope="package")
def browser(chromium):
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def page(browser, start):
    """Fails its test on an outside request, or a console error that `page.provoked` does not match.

    It depends on `start` so that it closes before the service does.
    """
    errors, urls = [], []
    with browser.new_context() as context:
        page = context.new_page()
        page.provoked = None
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.on("request", lambda request: urls.append(request.url))
        page.on("websocket", lambda socket: urls.append(socket.url))
        yield page
        assert {urlsplit(url.removeprefix("blob:")).netloc for url in urls} == {urlsplit(page.url).netloc}
    assert [error for error in errors if not (page.provoked and re.search(page.provoked, error))] == []
