"""The real command and the real server, as child processes on loopback."""

import re
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
import pytest
from websockets.sync.client import connect

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-c", "import service; service.main()"]
PATIENCE = 240  # Seconds. It only ends a hang, and must cover first-time compilation.


@contextmanager
def started(*arguments):
    """A running command, and the URL that it announces."""
    pipe = subprocess.PIPE
    with (
        subprocess.Popen([*COMMAND, *arguments], cwd=ROOT, stdout=pipe, stderr=pipe, text=True) as process,
        ThreadPoolExecutor(1) as reader,
    ):
        try:
            announcement = reader.submit(process.stderr.readline).result(PATIENCE)
            url = re.search(r"https?://\S+", announcement)
            assert url, announcement
            process.log = reader.submit(process.stderr.read)
            yield process, url[0]
        finally:
            process.kill()


@pytest.fixture
def start():
    with ExitStack() as processes:
        yield lambda *arguments: processes.enter_context(started(*arguments))


@pytest.fixture(scope="session")
def asmhe():
    def run(*arguments, status=0):
        command = [*COMMAND, *map(str, arguments)]
        result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=PATIENCE)
        assert result.returncode == status, result.stderr
        assert "Traceback" not in result.stderr
        return result

    return run


@pytest.fixture(scope="session")
def server_url():
    with started("serve", "--port", "0") as (process, url):
        yield url
    assert "Traceback" not in process.log.result()


@pytest.fixture
def http(server_url):
    with httpx.Client(base_url=server_url, timeout=PATIENCE, trust_env=False) as client:
        yield client


@pytest.fixture
def path(http):
    """Where a test may create an estimator."""
    path = f"/v1/estimators/{uuid.uuid4().hex}"
    yield path
    http.delete(path)


@pytest.fixture
def reactor(http, path):
    """The path of a new estimator of the reactor."""
    assert http.put(path, json={"model": "cstr"}).status_code == 201
    return path


@pytest.fixture
def stream(server_url):
    def open_stream(path, query=""):
        return connect(
            f"{server_url.replace('http', 'ws')}{path}/stream{query}", proxy=None, compression=None
        )

    return open_stream


@pytest.fixture
def samples():
    """Six samples near the reactor's steady state."""
    return [{"time": 1.2 * k, "values": {"T_R": 384.0 + 0.01 * k, "T_cw": 371.3}} for k in range(6)]
