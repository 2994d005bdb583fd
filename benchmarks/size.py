"""The time to start, and the time and memory of the column and of one ten times as tall:

python -m benchmarks.size
"""

import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from os import environ
from time import perf_counter

import numpy as np

from benchmarks.recording import record
from estimator import Estimator
from plant_models.built_in import column

SAMPLES = 14  # the window is full for the last four
FIRST_ESTIMATE = """
from estimator import Estimator
from plant_models import load_model
Estimator(load_model("cstr")).update(0, {"T_R": 384.0})
"""


def time_starts() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for label in ("first start, compiling", "later start"):
            started = perf_counter()
            subprocess.run(
                [sys.executable, "-c", FIRST_ESTIMATE], env=environ | {"NUMBA_CACHE_DIR": cache}, check=True
            )
            print(f"{label}: {perf_counter() - started:.1f} s to the reactor's first estimate", flush=True)


def run_column(trays: int) -> None:
    model, started = column.build(trays), perf_counter()
    estimator = Estimator(model)
    print(f"{len(model.states)} states: built in {perf_counter() - started:.1f} s")
    updates, cycles, statuses = [], [], set()
    for sample in record(model, SAMPLES):
        started = perf_counter()
        statuses.add(estimator.update(*sample).status)
        updates.append(perf_counter() - started)
        estimator.prepare()
        cycles.append(perf_counter() - started)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"  last cycles {np.round(cycles[-4:], 2)} s, longest {max(cycles):.2f} s; statuses {statuses}")
    print(f"  median update {np.median(updates) * 1e3:.1f} ms; peak memory {memory:.0f} MB", flush=True)


if __name__ == "__main__":
    time_starts()
    for trays in (40, 418):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            fresh.submit(run_column, trays).result()
