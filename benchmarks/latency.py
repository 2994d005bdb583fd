"""POST-to-estimate latency of `asmhe serve --data` beside an empty route:  python -m benchmarks.latency

One reactor gets 200 samples a second. The empty route has a process of its own, and gets the same bodies
from the same clients at the same rate, in alternating blocks. Then all is repeated while a column on the
same service gets each sample as soon as it has answered the last, also during the empty route's blocks.
Both estimators have their built-in settings. Times run from the sending to the parsed answer.
"""

import argparse
import asyncio
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from itertools import count
from pathlib import Path
from time import perf_counter
from typing import Any

import httpx
import numpy as np

from benchmarks.loopback import PATIENCE, Connection, column_samples, connected, running, sample, serving

RATE = 200  # samples a second
BLOCK = 100  # samples
REACTOR, COLUMN = "/v1/estimators/reactor", "/v1/estimators/column"

Post = Callable[[dict[str, Any]], Awaitable[Any]]
Route = tuple[int, str, Iterator[dict[str, Any]]]  # a port, a path, and the samples for it


@asynccontextmanager
async def raw_client(port: int, path: str) -> AsyncIterator[Post]:
    async with connected(port) as http:
        yield partial(http.ask, "POST", path)


@asynccontextmanager
async def httpx_client(port: int, path: str) -> AsyncIterator[Post]:
    async with httpx.AsyncClient(timeout=PATIENCE, trust_env=False) as http:

        async def post(content: dict[str, Any]) -> Any:
            return (await http.post(f"http://127.0.0.1:{port}{path}", json=content)).raise_for_status().json()

        yield post


CLIENTS = {"raw": raw_client, "httpx": httpx_client}


async def time_block(post: Post, samples: Iterator[dict[str, Any]]) -> tuple[list[float], float]:
    """Each answer's delay, and the rate reached, which shows a server that falls behind."""
    delays, start = [], perf_counter()
    for k in range(1, BLOCK + 1):
        content = next(samples)
        await asyncio.sleep(start + k / RATE - perf_counter())
        sent = perf_counter()
        await post(content)
        delays.append(perf_counter() - sent)
    return delays, BLOCK / (perf_counter() - start)


async def compare(routes: dict[str, Route], blocks: int) -> dict[tuple[str, str], np.ndarray]:
    """Print and return the median, p99 and maximum, by client and route."""
    timed: dict[tuple[str, str], list] = {(client, route): [] for client in CLIENTS for route in routes}
    async with AsyncExitStack() as stack:
        turns = {}
        for client, route in timed:
            port, path, samples = routes[route]
            turns[client, route] = await stack.enter_async_context(CLIENTS[client](port, path)), samples
        for post, samples in turns.values():
            await post(next(samples))  # httpx connects on its first request.
        for _ in range(blocks):
            for key, turn in turns.items():
                timed[key].append(await time_block(*turn))

    figures = {}
    print("  client route     median      p99      max (ms)  samples a second")
    for (client, route), results in timed.items():
        delays, rates = zip(*results, strict=True)
        figures[client, route] = np.percentile(delays, [50, 99, 100]) * 1e3
        row = "".join(f"{value:9.2f}" for value in figures[client, route])
        print(f"  {client:7}{route:7}{row}{np.mean(rates):23.0f}")
    return figures


async def keep_solving(http: Connection, samples: Iterator[dict[str, Any]], until: asyncio.Task) -> None:
    solved, start = 0, perf_counter()
    while not until.done():
        await http.ask("POST", f"{COLUMN}/samples", next(samples))
        solved += 1
    print(f"  the column took {solved / (perf_counter() - start):.1f} samples a second")


async def create(http: Connection, path: str, model: str, samples: Iterator[dict[str, Any]]) -> None:
    await http.ask("PUT", path, {"model": model})
    for _ in range(20):  # to fill the window
        await http.ask("POST", f"{path}/samples", next(samples))


async def main(blocks: int, folder: Path) -> None:
    reactor, column = map(sample, count()), column_samples()
    async with (
        serving(folder) as service,
        running(["-m", "benchmarks.empty_route"], folder / "empty.log") as empty,
    ):
        routes = {
            "asmhe": (service.port, f"{REACTOR}/samples", reactor),
            "empty": (empty.port, "/empty", map(sample, count())),
        }
        async with connected(service.port) as http:
            await create(http, REACTOR, "cstr", reactor)
        print("The reactor alone")
        alone = await compare(routes, blocks)
        async with connected(service.port) as http:
            await create(http, COLUMN, "column", column)
            print("While a column solves")
            timing = asyncio.create_task(compare(routes, blocks))
            busy, _ = await asyncio.gather(timing, keep_solving(http, column, until=timing))

    for client in CLIENTS:
        median, p99, _ = alone[client, "asmhe"] / alone[client, "empty"]
        slowed = busy[client, "asmhe"][1] / alone[client, "asmhe"][1]
        print(
            f"{client}: {median:.2f} times the empty route's median (goal 2), "
            f"{p99:.2f} times its p99 (goal 3); the column multiplies our p99 by {slowed:.2f} (goal 2)"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--blocks", type=int, default=6, help=f"of {BLOCK} samples, for each row")
    with tempfile.TemporaryDirectory() as temporary:
        asyncio.run(main(parser.parse_args().blocks, Path(temporary)))
