"""Many reactors on one stored service: latency, loss, memory, restart time and leaks.

python -m benchmarks.soak
python -m benchmarks.soak --estimators 10 --seconds 10 --readers 3 --churn 20
"""

import argparse
import asyncio
import tempfile
from contextlib import AsyncExitStack
from pathlib import Path
from time import perf_counter

import numpy as np
import orjson
from websockets.asyncio.client import ClientConnection, connect

from benchmarks.loopback import PATIENCE, Server, connected, sample, serving

PARTS = 10  # of each run, reported apart. The first two are the warm-up.


def path_of(index: int) -> str:
    return f"/v1/estimators/reactor-{index}"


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
