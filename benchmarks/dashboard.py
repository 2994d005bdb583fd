"""How soon the dashboard draws a long range, and how it bears a fast stream. Needs `chromium` on PATH.

python benchmarks/dashboard.py
python benchmarks/dashboard.py range --model column --samples 100000
python benchmarks/dashboard.py stream --rate 50 --seconds 30 --parts 3
"""

import argparse
import re
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import httpx
import numpy as np
from playwright.sync_api import Page, sync_playwright

from asmhe import Simulator, load_model

PATIENCE = 240  # Seconds. It only ends a hang, and must cover first-time compilation.
PATH = "/v1/estimators/plant"
ESTIMATED = 200  # samples, of which the rest of a long history are copies
REPEATS = 5
# The caption is written together with the plots, and the next frame but one comes after they are painted.
DRAWN = """async caption => {
  const frame = () => new Promise(requestAnimationFrame);
  while (!document.querySelector("#range").textContent.startsWith(caption)) await frame();
  await frame();
  await frame();
}"""
# A click or a key waits at most for the gap between two frames.
FRAME_GAPS = """async seconds => {
  const gaps = [], end = performance.now() + 1000 * seconds;
  for (let last = performance.now(); last < end; last += gaps.at(-1)) {
    await new Promise(requestAnimationFrame);
    gaps.push(performance.now() - last);
  }
  return gaps;
}"""


@contextmanager
def serving(*options: object) -> Iterator[httpx.Client]:
    command = [sys.executable, "-c", "import service; service.main()", "serve", "--port", "0"]
    with subprocess.Popen([*command, *map(str, options)], stderr=subprocess.PIPE, text=True) as process:
        try:
            url = next(found[0] for line in process.stderr if (found := re.search(r"http://\S+", line)))
            with httpx.Client(base_url=url, timeout=PATIENCE, trust_env=False) as http:
                yield http
        finally:
            process.terminate()


@contextmanager
def browsing() -> Iterator[Page]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        yield browser.new_page(viewport={"width": 1440, "height": 1000}, locale="en-US")


def lay_history(folder: Path, model: str, samples: int) -> None:
    """Estimate the last few, and put copies before them, since estimating all would take up to an hour."""
    plant = Simulator(load_model(model), seed=0)
    copied = samples - ESTIMATED
    with serving("--data", folder) as http:
        http.put(PATH, json={"model": model}).raise_for_status()
        for step in range(copied, samples):
            sample = {"time": step * plant.sample_time, "values": plant.read()}
            http.post(f"{PATH}/samples", json=sample).raise_for_status()
            plant.advance()
    with closing(sqlite3.connect(folder / "asmhe.sqlite3")) as database, database:
        rows = database.execute(
            "SELECT estimator, sample, estimate FROM samples ORDER BY sequence"
        ).fetchall()
        database.execute("DELETE FROM samples")
        database.executemany(
            "INSERT INTO samples (estimator, sequence, sample, estimate) VALUES (?3, ?1, "
            "json_set(?4, '$.time', ?2), json_set(?5, '$.sequence', ?1, '$.time', ?2))",
            (
                (step + 1, step * plant.sample_time, *rows[(step - copied) % ESTIMATED])
                for step in range(samples)
            ),
        )
        database.execute(
            "UPDATE checkpoints SET sequence = ?1, state = json_set(state, '$.estimate.sequence', ?1)",
            [samples],
        )


def time_range(model: str, samples: int) -> None:
    caption = f"{samples:,} samples"
    with tempfile.TemporaryDirectory() as folder:
        lay_history(Path(folder), model, samples)
        with serving("--data", folder, "--retention", samples) as http, browsing() as page:
            started = time.perf_counter()
            while http.get(f"{PATH}/trend").raise_for_status().json()["pending"]:
                time.sleep(5)
            print(f"Indexing it all, as after an upgrade, took {time.perf_counter() - started:.0f} s.")
            seconds = []
            for _ in range(REPEATS):
                page.goto("about:blank")
                page.goto(str(http.base_url.join("/#estimator=plant")))
                page.locator("#facts", has_text=f"sample {samples} ").wait_for()
                started = time.perf_counter()
                page.get_by_label("History shown").select_option("All history")
                page.evaluate(DRAWN, caption)
                seconds.append(time.perf_counter() - started)
            plots = page.locator("figure").count()
    print(f"{caption} in {plots} plots drew in {np.median(seconds):.2f} s, at worst {max(seconds):.2f} s.")


def feed(http: httpx.Client, rate: float, seconds: float) -> None:
    noise, start = np.random.default_rng(0), time.perf_counter()
    for step in range(round(rate * seconds)):
        time.sleep(max(0, start + step / rate - time.perf_counter()))
        reactor, jacket = noise.normal([384.0, 371.3], 0.25).tolist()
        http.post(f"{PATH}/samples", json={"values": {"T_R": reactor, "T_cw": jacket}}).raise_for_status()


def measure(page: Page, http: httpx.Client, seconds: float) -> str:
    first = http.get(PATH).json()["sequence"]
    gaps = page.evaluate(FRAME_GAPS, seconds)
    shown = int(re.search(r"sample (\d+)", page.locator("#facts").inner_text())[1])
    newest = http.get(PATH).json()["sequence"]
    tools = page.context.new_cdp_session(page)
    tools.send("HeapProfiler.collectGarbage")
    megabytes = tools.send("Runtime.getHeapUsage")["usedSize"] / 1e6
    nodes = tools.send("Memory.getDOMCounters")["nodes"]
    return (
        f"| {newest} | {(newest - first) / seconds:.0f} | {len(gaps) / seconds:.0f} "
        f"| {np.percentile(gaps, 99):.0f} | {max(gaps):.0f} | {newest - shown} | {megabytes:.1f} | {nodes} |"
    )


def time_stream(rate: float, seconds: float, parts: int) -> None:
    with serving() as http, browsing() as page, ThreadPoolExecutor(1) as feeder:
        http.put(PATH, json={"model": "cstr"}).raise_for_status()
        page.goto(str(http.base_url.join("/#estimator=plant")))
        page.locator("#facts").wait_for()
        feeding = feeder.submit(feed, http, rate, seconds + 1)
        print("| estimates | a second | frames a second | p99 gap, ms | worst, ms | lag | heap, MB | nodes |")
        print("|---" * 8 + "|")
        for _ in range(parts):
            print(measure(page, http, seconds / parts), flush=True)
        feeding.result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", choices=["range", "stream"], help="by default, both")
    parser.add_argument("--model", default="cstr", help="of the range: a built-in one")
    parser.add_argument("--samples", type=int, default=100_000, help=f"in the range: {ESTIMATED} or more")
    parser.add_argument("--rate", type=float, default=50, help="estimates a second in the stream")
    parser.add_argument("--seconds", type=float, default=120, help="of the stream")
    parser.add_argument("--parts", type=int, default=6, help="of the stream, reported apart")
    options = parser.parse_args()
    if options.only != "stream":
        time_range(options.model, options.samples)
    if options.only != "range":
        time_stream(options.rate, options.seconds, options.parts)


if __name__ == "__main__":
    main()
