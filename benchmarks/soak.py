"""The most samples a second that one stored service sustains, beside an earlier commit's.

python -m benchmarks.soak
python -m benchmarks.soak --against "" --seconds 400

Many reactors are first fed as fast as they answer. They then get samples at fixed times, at falling shares of
that rate, until 99 % are answered within 20 ms of those times. Websockets follow some, and one never reads.
Four columns, fed as fast as they answer, then show how many cores long solves use. Last come SIGKILL,
a count of what was stored, and a search for leaks.
"""

import argparse
import asyncio
import subprocess
import tarfile
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from io import BytesIO
from itertools import count, islice
from pathlib import Path
from time import perf_counter, process_time
from typing import Any, NamedTuple

import numpy as np
import orjson
import uvloop
from websockets.asyncio.client import ClientConnection, connect

from benchmarks.loopback import PATIENCE, ROOT, Connection, Server, column_samples, connected, sample, serving

MOST_DELAY = 0.020  # seconds, for all but
LATE_SHARE = 0.01  # of the samples
SHARES = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2)  # of the flat-out rate
WARM_UP_SAMPLES = 140  # for each reactor, since an estimator doubts its start for 128
FLAT_OUT_SECONDS = 8
COLUMNS = 4
COLUMN_WARM_UP_SAMPLES = 12  # to fill the window
PAGE = 10_000  # the most estimates in one answer


@dataclass
class Plant:
    path: str
    samples: Iterator[dict[str, Any]]
    sent: int = 0

    async def create(self, server: Server, model: str, warm_up: int) -> None:
        async with asyncio.timeout(PATIENCE), connected(server.port) as http:
            await http.ask("PUT", self.path, {"model": model})
            await http.ask("POST", f"{self.path}/samples", list(islice(self.samples, warm_up)))
        self.sent = warm_up

    async def post(self, http: Connection) -> None:
        estimate = await http.ask("POST", f"{self.path}/samples", next(self.samples))
        self.sent += 1
        if estimate["sequence"] != self.sent:
            raise RuntimeError(f"Sample {self.sent} of {self.path} got estimate {estimate['sequence']}.")


@dataclass
class Trial:
    """Samples at a set rate, or with none as fast as they are answered."""

    seconds: float
    rate: float | None = None
    delays: list[float] = field(default_factory=list)  # from the due time, so that falling behind counts
    late: int = 0

    @property
    def has_failed(self) -> bool:
        return self.rate is not None and self.late > LATE_SHARE * self.rate * self.seconds

    async def feed(self, plant: Plant, http: Connection, start: float, place: int, places: int) -> None:
        """The plants take turns, and this one has that place among so many."""
        due = start + place / self.rate if self.rate else start
        while due < start + self.seconds and not self.has_failed:
            await asyncio.sleep(due - perf_counter())
            await plant.post(http)
            answered = perf_counter()
            self.delays.append(answered - due)
            self.late += answered - due > MOST_DELAY
            due = due + places / self.rate if self.rate else answered


class Rates(NamedTuple):
    flat_out: float
    sustained: float  # 0 if none was
    columns: float


async def run(trial: Trial, server: Server, plants: list[Plant], name: str) -> float:
    """Print its row, and give the samples a second."""
    async with AsyncExitStack() as stack:
        links = [await stack.enter_async_context(connected(server.port)) for _ in plants]
        for http in links:
            await http.ask("GET", "/healthz")  # so that the server has accepted every connection
        megabytes = server.megabytes
        server_seconds = server.cpu_seconds
        own_seconds = process_time()
        start = perf_counter()
        async with asyncio.timeout(trial.seconds + PATIENCE), asyncio.TaskGroup() as feeds:
            for place, (plant, http) in enumerate(zip(plants, links, strict=True)):
                feeds.create_task(trial.feed(plant, http, start, place, len(plants)))
        seconds = perf_counter() - start
    answers = len(trial.delays)
    server_seconds = server.cpu_seconds - server_seconds
    own_seconds = process_time() - own_seconds
    delays = "".join(f"{1e3 * delay:8.1f}" for delay in np.percentile(trial.delays, [50, 99, 100]))
    print(
        f"{name:9}{seconds:8.1f}{answers / seconds:10.0f}{delays}{1e3 * server_seconds / answers:11.3f}"
        f"{server_seconds / seconds:7.2f}{own_seconds / seconds:8.2f}"
        f"{megabytes:8.1f} to {server.megabytes:.1f}",
        flush=True,
    )
    return answers / seconds


async def sustained_rate(server: Server, reactors: list[Plant], flat_out: float, seconds: float) -> float:
    for share in SHARES:
        trial = Trial(seconds, share * flat_out)
        rate = await run(trial, server, reactors, f"{share:.0%}")
        if not trial.has_failed:
            return rate
    return 0.0


async def run_columns(server: Server) -> float:
    columns = [Plant(f"/v1/estimators/column-{index}", column_samples()) for index in range(COLUMNS)]
    for column in columns:
        await column.create(server, "column", COLUMN_WARM_UP_SAMPLES)
    rate = await run(Trial(FLAT_OUT_SECONDS), server, columns, "columns")
    async with asyncio.timeout(PATIENCE), connected(server.port) as http:
        for column in columns:
            await http.ask("DELETE", column.path)
    return rate


@dataclass
class Reader:
    reactor: Plant
    received: int = 0

    def connect(self, server: Server) -> connect:
        url = f"ws://127.0.0.1:{server.port}{self.reactor.path}/stream?after=0"
        return connect(url, proxy=None, compression=None, ping_interval=None, close_timeout=1)

    async def follow(self, socket: ClientConnection) -> None:
        while True:
            message = orjson.loads(await socket.recv(decode=False))
            self.received += 1
            if message.get("sequence") != self.received:
                raise RuntimeError(f"A reader expected estimate {self.received}, and got {message}.")


@asynccontextmanager
async def followed(server: Server, reactors: list[Plant]) -> AsyncIterator[None]:
    """Each gets a reader, which must receive every estimate. The first reads nothing until the end."""
    readers = [Reader(reactor) for reactor in reactors]

    async def caught_up(some: list[Reader]) -> None:
        async with asyncio.timeout(PATIENCE):
            while any(reader.received < reader.reactor.sent for reader in some):
                await asyncio.sleep(0.05)

    async with AsyncExitStack() as sockets, asyncio.TaskGroup() as tasks:

        async def start(reader: Reader) -> asyncio.Task[None]:
            return tasks.create_task(reader.follow(await sockets.enter_async_context(reader.connect(server))))

        await sockets.enter_async_context(readers[0].connect(server))
        following = [await start(reader) for reader in readers[1:]]
        await caught_up(readers[1:])
        yield
        # The stalled one answers no pings, so the server may have dropped it. It resumes, as a client would.
        following.append(await start(readers[0]))
        await caught_up(readers)
        for task in following:
            task.cancel()
    print(f"All {len(readers)} readers got every estimate.")


async def check_stored(server: Server, reactors: list[Plant]) -> None:
    async with asyncio.timeout(PATIENCE), connected(server.port) as http:
        for reactor in reactors:
            after = max(reactor.sent - PAGE, 0)
            page = await http.ask("GET", f"{reactor.path}/history?after={after}&limit={PAGE}")
            stored = [estimate["sequence"] for estimate in page["estimates"]]
            if stored != list(range(after + 1, reactor.sent + 1)):
                raise RuntimeError(f"{reactor.path} lost samples.")
    total = sum(reactor.sent for reactor in reactors)
    print(f"Ready {server.seconds_to_ready:.1f} s after SIGKILL with {total} samples, and none is lost.")


async def churn(server: Server, total: int) -> None:
    async with asyncio.timeout(PATIENCE), connected(server.port) as http:
        for name, cycles in (("First", total // 10), ("Then", total)):
            for cycle in range(cycles):
                path = f"/v1/estimators/brief-{cycle}"
                await http.ask("PUT", path, {"model": "cstr"})
                await http.ask("POST", f"{path}/samples", [sample(step) for step in range(3)])
                await http.ask("DELETE", path)
            await asyncio.sleep(0.5)  # The last thread takes a moment to end.
            print(
                f"{name} {cycles} created and deleted: {server.process.num_threads()} threads, "
                f"{server.process.num_fds()} files, {server.megabytes:.1f} MB"
            )


async def soak(source: Path, options: argparse.Namespace) -> Rates:
    reactors = [
        Plant(f"/v1/estimators/reactor-{index}", map(sample, count())) for index in range(options.estimators)
    ]
    with tempfile.TemporaryDirectory() as folder:
        async with serving(Path(folder), source) as server:
            for reactor in reactors:
                await reactor.create(server, "cstr", WARM_UP_SAMPLES)
            print(
                "trial     seconds samples/s  p50 ms     p99     max  CPU ms each  cores  load's   memory, MB"
            )
            async with followed(server, reactors[: options.readers]):
                flat_out = await run(Trial(FLAT_OUT_SECONDS), server, reactors, "flat out")
                sustained = await sustained_rate(server, reactors, flat_out, options.seconds)
            columns = await run_columns(server)
        if source == ROOT:
            async with serving(Path(folder)) as server:
                await check_stored(server, reactors)
                await churn(server, options.churn)
    return Rates(flat_out, sustained, columns)


def extract(commit: str, folder: Path) -> None:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True)
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")


async def main(options: argparse.Namespace) -> None:
    print("Today's code")
    today = await soak(ROOT, options)
    if not options.against:
        return
    print(f"\nCommit {options.against}")
    with tempfile.TemporaryDirectory() as source:
        extract(options.against, Path(source))
        earlier = await soak(Path(source), options)
    print(f"\n{'samples a second':18}{'today':>8}{options.against:>10}   ratio")
    for name, ours, theirs in zip(("flat out", "p99 under 20 ms", "columns"), today, earlier, strict=True):
        ratio = f"{ours / theirs:8.2f}" if theirs else ""
        print(f"{name:18}{ours:8.0f}{theirs:10.0f}{ratio}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--against", default="28f1154", help='a commit, or "" for none')
    parser.add_argument("--estimators", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=25, help="for which a rate must be sustained")
    parser.add_argument("--readers", type=int, default=20, help="websocket readers, at least the stalled one")
    parser.add_argument("--churn", type=int, default=100, help="estimators to create and delete")
    uvloop.run(main(parser.parse_args()))
