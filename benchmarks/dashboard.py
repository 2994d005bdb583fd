"""The dashboard under a fast stream: its frames, its lag and its memory. Needs `chromium` on PATH.

python benchmarks/dashboard.py
python benchmarks/dashboard.py --rate 50 --seconds 30 --parts 3
"""

import argparse
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import numpy as np
from playwright.sync_api import Page, sync_playwright

PATIENCE = 240  # Seconds. It only ends a hang, and must cover first-time compilation.
PATH = "/v1/estimators/reactor"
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
def serving() -> Iterator[httpx.Client]:
    command = [sys.executable, "-c", "import service; service.main()", "serve", "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            url = re.search(r"http://\S+", process.stderr.readline())[0]
            with httpx.Client(base_url=url, timeout=PATIENCE, trust_env=False) as http:
                yield http
        finally:
            process.kill()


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=float, default=50, help="estimates a second")
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--parts", type=int, default=6, help="of the run, reported apart")
    options = parser.parse_args()
    with serving() as http, sync_playwright() as playwright, ThreadPoolExecutor(1) as feeder:
        http.put(PATH, json={"model": "cstr"}).raise_for_status()
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        page = browser.new_page(viewport={"width": 1440, "height": 1000})
        page.goto(str(http.base_url.join("/#estimator=reactor&span=Infinity")))
        page.locator("#facts").wait_for()
        feeding = feeder.submit(feed, http, options.rate, options.seconds + 1)
        print("| estimates | a second | frames a second | p99 gap, ms | worst, ms | lag | heap, MB | nodes |")
        print("|---" * 8 + "|")
        for _ in range(options.parts):
            print(measure(page, http, options.seconds / options.parts), flush=True)
        feeding.result()


if __name__ == "__main__":
    main()
