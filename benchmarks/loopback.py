"""A server in a process of its own, a raw client for it, and reactor samples to send."""

import asyncio
import os
import random
import re
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from itertools import count, cycle
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import orjson
import psutil

from plant_models import Simulator, load_model

PATIENCE = 240  # Seconds. It only ends a hang, and must cover first-time compilation.
ROOT = Path(__file__).parents[1]

# Uvicorn takes uvloop wherever it finds it, but a release that does not declare it is installed without it.
_WITHOUT_UVLOOP = "import sys; sys.modules['uvloop'] = None; "
_LENGTH = re.compile(rb"content-length: (\d+)")


class Server(NamedTuple):
    port: int
    process: psutil.Process
    seconds_to_ready: float

    @property
    def megabytes(self) -> float:
        return self.process.memory_info().rss / 1e6

    @property
    def cpu_seconds(self) -> float:
        times = self.process.cpu_times()
        return times.user + times.system


class Connection(NamedTuple):
    """Just enough HTTP, since the load shares its cores with the server."""

    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    async def send(self, method: str, path: str, content: object = None) -> tuple[int, Any]:
        body = b"" if content is None else orjson.dumps(content)
        head = f"{method} {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {len(body)}\r\n\r\n"
        self.writer.write(head.encode() + body)
        answer = await self.reader.readuntil(b"\r\n\r\n")
        length = _LENGTH.search(answer)
        return int(answer[9:12]), length and orjson.loads(await self.reader.readexactly(int(length[1])))

    async def ask(self, method: str, path: str, content: object = None) -> Any:
        status, answer = await self.send(method, path, content)
        if status >= 300:
            raise RuntimeError(f"{method} {path} gave {status}: {answer}")
        return answer


@asynccontextmanager
async def connected(port: int) -> AsyncIterator[Connection]:
    connection = Connection(*await asyncio.open_connection("127.0.0.1", port))
    try:
        yield connection
    finally:
        connection.writer.close()


@asynccontextmanager
async def running(arguments: list[str], log: Path, source: Path = ROOT) -> AsyncIterator[Server]:
    """A Python program that writes its address to stderr. SIGKILL ends it, which leaves samples to replay."""
    started = perf_counter()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("ASMHE_")}
    with log.open("w") as output:
        process = await asyncio.create_subprocess_exec(
            sys.executable, *arguments, stderr=output, env=environment, cwd=source
        )
    try:
        async with asyncio.timeout(PATIENCE):
            while not (address := re.search(r"http://127.0.0.1:(\d+)", log.read_text())):
                if process.returncode is not None:
                    raise RuntimeError(log.read_text())
                await asyncio.sleep(0.02)
            async with connected(int(address[1])) as http:
                while (await http.send("GET", "/readyz"))[0] != 200:
                    await asyncio.sleep(0.02)
        yield Server(int(address[1]), psutil.Process(process.pid), perf_counter() - started)
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def serving(folder: Path, source: Path = ROOT) -> AbstractAsyncContextManager[Server]:
    """`source` is the tree whose code it runs."""
    code = "import service; service.main()"
    if "uvloop" not in (source / "pyproject.toml").read_text():
        code = _WITHOUT_UVLOOP + code
    return running(["-c", code, "serve", "--port", "0", "--data", str(folder)], folder / "log", source)


def sample(step: int) -> dict[str, Any]:
    values = {"T_R": random.gauss(384.007, 0.25), "T_cw": random.gauss(371.274, 0.25)}
    return {"time": 1.2 * step, "values": values}


def column_samples() -> Iterator[dict[str, Any]]:
    """Noisy readings at rest, made beforehand so that the load does little else while it times."""
    model = load_model("column")
    plant = Simulator(model, seed=0)
    readings = cycle([plant.read() for _ in range(200)])
    return ({"time": time, "values": next(readings)} for time in count(0, model.settings["sample_time"]))
