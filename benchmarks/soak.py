"""Many reactors on one stored service: latency, loss, memory, restart time and leaks.

python benchmarks/soak.py
python benchmarks/soak.py --estimators 10 --seconds 10 --readers 3 --churn 20
"""

import argparse
import asyncio
import os
import random
import re
import sys
import tempfile
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import orjson
import psutil
from websockets.asyncio.client import ClientConnection, connect

PATIENCE = 240  # Seconds. It only ends a hang, and must cover first-time compilation.
PARTS = 10  # of each run, reported apart. The first two are the warm-up.


class Server(NamedTuple):
    port: int
    process: psutil.Process
    seconds_to_ready: float

    @property
    def megabytes(self) -> float:
        return self.process.memory_info().rss / 1e6


class Connection(NamedTuple):
    """Just enough HTTP, since the load shares its cores with the server."""

    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    async def send(self, method: str, path: str, content: object = None) -> tuple[int, Any]:
        body = b"" if content is None else orjson.dumps(content)
        head = f"{method} {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {len(body)}\r\n\r\n"
        self.writer.write(head.encode() + body)
        async with asyncio.timeout(PATIENCE):
            answer = await self.reader.readuntil(b"\r\n\r\n")
            length = re.search(rb"content-length: (\d+)", answer)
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
async def serving(folder: Path) -> AsyncIterator[Server]:
    """It ends by SIGKILL, so that the next start has samples to replay."""
    log, started = folder / "log", perf_counter()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("ASMHE_")}
    command = ["-c", "import service; service.main()", "serve", "--port", "0", "--data", str(folder)]
    with log.open("w") as output:
        process = await asyncio.create_subprocess_exec(
            sys.executable, *command, stderr=output, env=environment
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


def path_of(index: int) -> str:
    return f"/v1/estimators/reactor-{index}"


def sample(step: int) -> dict[str, Any]:
    values = {"T_R": random.gauss(384.007, 0.25), "T_cw": random.gauss(371.274, 0.25)}
    return {"time": 1.2 * step, "values": values}


async def feed(server: Server, index: int, steps: range, start: float, rate: float) -> np.ndarray:
    """Each answer's delay from its sending, and from its due time, which shows a server that falls behind."""
    delays = np.empty((len(steps), 2))
    async with connected(server.port) as http:
        for count, step in enumerate(steps):
            due = start + count / rate
            await asyncio.sleep(due - perf_counter())
            sent = perf_counter()
            estimate = await http.ask("POST", f"{path_of(index)}/samples", sample(step))
            delays[count] = perf_counter() - sent, perf_counter() - due
            if estimate["sequence"] != step + 1:
                raise RuntimeError(f"Sample {step + 1} of reactor {index} got {estimate['sequence']}.")
    return delays


async def follow(socket: ClientConnection, steps: range) -> None:
    for step in steps:
        message = orjson.loads(await asyncio.wait_for(socket.recv(), PATIENCE))
        if message.get("sequence") != step + 1:
            raise RuntimeError(f"A reader expected estimate {step + 1}, and got {message}.")


async def watch_memory(server: Server, seconds: float) -> list[float]:
    megabytes = []
    for _ in range(PARTS):
        await asyncio.sleep(seconds / PARTS)
        megabytes.append(server.megabytes)
    return megabytes


async def load(server: Server, steps: range, options: argparse.Namespace) -> None:
    count, rate = options.estimators, options.rate

    def stream(reader: int, after: int) -> connect:
        url = f"ws://127.0.0.1:{server.port}{path_of(reader % count)}/stream?after={after}"
        return connect(url, proxy=None, compression=None, ping_interval=None, close_timeout=1)

    async with AsyncExitStack() as sockets:
        _stalled, *readers = [
            await sockets.enter_async_context(stream(reader, steps.start))
            for reader in range(options.readers)
        ]
        start, busy = perf_counter() + 0.2, sum(server.process.cpu_times()[:2])
        feeds = (feed(server, index, steps, start + index / count / rate, rate) for index in range(count))
        delays, megabytes, _ = await asyncio.gather(
            asyncio.gather(*feeds),
            watch_memory(server, len(steps) / rate),
            asyncio.gather(*(follow(reader, steps) for reader in readers)),
        )
        seconds, busy = perf_counter() - start, sum(server.process.cpu_times()[:2]) - busy
    # The stalled reader answers no pings, so the server may have dropped it. It resumes, as a client would.
    async with stream(0, steps.start) as resumed:
        await follow(resumed, steps)
    print(
        f"\n{count * len(steps)} samples in {seconds:.1f} s on {busy / seconds:.2f} cores; "
        f"{len(readers)} readers and the stalled one got every estimate"
    )
    report(1e3 * np.stack(delays, axis=1), megabytes)


def report(milliseconds: np.ndarray, megabytes: list[float]) -> None:
    print("part   median      p90      p99    p99.9      max  p99 from due (ms)  memory (MB)")
    parts = [*np.array_split(milliseconds, PARTS), milliseconds]
    for name, part, size in zip(
        [*range(1, PARTS + 1), "all"], parts, [*megabytes, max(megabytes)], strict=True
    ):
        percentiles = "".join(
            f"{value:9.2f}" for value in np.percentile(part[..., 0], [50, 90, 99, 99.9, 100])
        )
        print(f"{name:>4}{percentiles}{np.percentile(part[..., 1], 99):19.2f}{size:13.1f}")
    print(f"memory grew {megabytes[-1] / megabytes[1] - 1:.1%} after the warm-up")


async def check_stored(server: Server, count: int, samples: int) -> None:
    async with connected(server.port) as http:
        for index in range(count):
            page = await http.ask(
                "GET", f"{path_of(index)}/history?after={max(samples - 10_000, 0)}&limit=10000"
            )
            stored = [estimate["sequence"] for estimate in page["estimates"]]
            if stored != list(range(1, samples + 1)[-10_000:]):
                raise RuntimeError(f"Reactor {index} lost samples.")
    print(f"\nready {server.seconds_to_ready:.2f} s after SIGKILL with {count * samples} samples; none lost")


async def churn(server: Server, count: int) -> None:
    async with connected(server.port) as http:
        for name, cycles in (("warm-up", count // 10), ("then", count)):
            for cycle in range(cycles):
                path = f"/v1/estimators/brief-{cycle}"
                await http.ask("PUT", path, {"model": "cstr"})
                await http.ask("POST", f"{path}/samples", [sample(step) for step in range(3)])
                await http.ask("DELETE", path)
            await asyncio.sleep(0.5)  # The last thread takes a moment to end.
            print(
                f"{name}, {cycles} created and deleted: {server.process.num_threads()} threads, "
                f"{server.process.num_fds()} files, {server.megabytes:.1f} MB"
            )


async def main(options: argparse.Namespace, folder: Path) -> None:
    """It restarts before and after the load, so that restart time is seen at two lengths of history."""
    long = max(round(options.seconds * options.rate), PARTS)
    short = 25  # half way between two checkpoints
    async with serving(folder) as server, connected(server.port) as http:
        for index in range(options.estimators):
            await http.ask("PUT", path_of(index), {"model": "cstr"})
            await http.ask("POST", f"{path_of(index)}/samples", [sample(step) for step in range(short)])
    async with serving(folder) as server:
        await check_stored(server, options.estimators, short)
        await load(server, range(short, short + long), options)
    async with serving(folder) as server:
        await check_stored(server, options.estimators, short + long)
        await churn(server, options.churn)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--estimators", type=int, default=100)
    parser.add_argument("--rate", type=float, default=5, help="samples a second for each estimator")
    parser.add_argument("--seconds", type=float, default=400, help="400 gives 200,000 samples")
    parser.add_argument("--readers", type=int, default=20, help="websocket readers; the first is stalled")
    parser.add_argument("--churn", type=int, default=500, help="estimators to create and delete")
    with tempfile.TemporaryDirectory() as temporary:
        asyncio.run(main(parser.parse_args(), Path(temporary)))
