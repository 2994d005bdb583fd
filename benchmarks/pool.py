"""The column on two ranks beside the serial back end:  python -m benchmarks.pool [HORIZON ...]"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import psutil

from benchmarks.recording import record
from estimator import Estimator
from estimator.workers import Pool
from plant_models import load_model

HORIZONS = (10, 50, 100)
TIMED = 40


def compare(horizon: int) -> str:
    """The two take turns in blocks of five cycles, so that both meet the same machine."""
    model, here = load_model("column"), psutil.Process()
    samples = record(model, horizon + 1 + TIMED)
    serial = Estimator(model, horizon=horizon, loss="least_squares")
    for sample in samples[:-TIMED]:
        serial.update(*sample)
    checkpoint, alone = serial.checkpoint(), here.memory_info().rss
    with Estimator(model, horizon=horizon, loss="least_squares", workers=2) as pooled:
        pooled.restore(checkpoint)
        seconds: list[list[float]] = [[], []]
        for block in range(-TIMED, 0, 5):
            for estimator, times in zip((serial, pooled), seconds, strict=True):
                for sample in samples[block:][:5]:
                    started = time.perf_counter()
                    estimator.update(*sample)
                    estimator.prepare()
                    times.append(time.perf_counter() - started)
        assert pooled.backend == "pool"
        job = here.children(recursive=True)
        rank = max(process.memory_info().rss for process in job)
        time.sleep(1)
        before = sum(sum(process.cpu_times()[:2]) for process in job)
        time.sleep(5)
        idle = (sum(sum(process.cpu_times()[:2]) for process in job) - before) / 5
    with Pool(2) as shared:
        shared.wait()
        chosen = Estimator(model, horizon=horizon, workers=shared).backend
    one, two = np.median(seconds, axis=1) * 1e3
    memory = f"{alone / 2**20:9.0f} {rank / 2**20:7.0f}"
    return f"{horizon:7} {one:9.1f} {two:9.1f} {one / two:7.2f} {memory} {idle:8.1%}  {chosen}"


if __name__ == "__main__":
    print("horizon serial ms   pool ms   ratio serial MB rank MB idle CPU  a service chooses")
    for horizon in map(int, sys.argv[1:] or HORIZONS):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            print(fresh.submit(compare, horizon).result(), flush=True)
