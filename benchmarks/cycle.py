"""Time the cycle and the update beside the IPOPT baseline:  python -m benchmarks.cycle"""

import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from os import environ
from time import perf_counter

import numpy as np

from benchmarks.ipopt_window import IpoptWindow
from benchmarks.recording import record
from estimator import Estimator
from plant_models import load_model

STEPS = {"cstr": 1000, "column": 100}
FIRST_ESTIMATE = """
from estimator import Estimator
from plant_models import load_model
Estimator(load_model("cstr")).update(0, {"T_R": 384.0})
"""


def compare(name: str) -> None:
    model = load_model(name)
    samples = record(model, STEPS[name])
    estimator = Estimator(model, loss="least_squares")
    horizon = estimator.settings.horizon
    baseline = IpoptWindow(model, horizon)
    readings, inputs = (
        np.array([[values[key] for key in names] for _, values in samples])
        for names in (model.sensors, model.inputs)
    )
    updates, cycles, windows = [], [], []
    for time, values in samples:
        started = perf_counter()
        estimator.update(time, values)
        answered = perf_counter()
        estimator.prepare()
        cycles.append(perf_counter() - started)
        updates.append(answered - started)
        # The baseline is given the arrival cost for nothing.
        tracker = estimator._tracker
        windows.append((tracker.window.arrival, tracker.solved.node_values(-1)[: len(model.states)].copy()))

    solves, iterations, distance = [], [], 0.0
    for k, ((mean, covariance), ours) in enumerate(windows[horizon:]):
        information, span = np.linalg.inv(covariance), slice(k, k + horizon + 1)
        started = perf_counter()
        theirs = baseline.solve(readings[span], inputs[span], mean, information)
        solves.append(perf_counter() - started)
        iterations.append(baseline.statistics()["iter_count"])
        distance = max(distance, np.abs((theirs[: len(ours)] - ours) / covariance.diagonal() ** 0.5).max())

    print(f"{name}: IPOPT takes {np.median(iterations):g} iterations and agrees to {distance:.0e} sd")
    for label, seconds in (("IPOPT", solves), ("cycle", cycles[horizon:]), ("update", updates[horizon:])):
        p50, p99, most = np.percentile(seconds, [50, 99, 100]) * 1e3
        ratio = np.median(solves) * 1e3 / p50
        print(f"  {label:7} p50 {p50:9.3f}  p99 {p99:9.3f}  max {most:9.3f} ms  {ratio:7.1f} x")


def column_peak_megabytes() -> float:
    model = load_model("column")
    estimator = Estimator(model)
    for sample in record(model, 30):
        estimator.update(*sample)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def time_starts() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for label in ("first start, compiling", "later start"):
            started = perf_counter()
            subprocess.run(
                [sys.executable, "-c", FIRST_ESTIMATE], env=environ | {"NUMBA_CACHE_DIR": cache}, check=True
            )
            print(f"{label}: {perf_counter() - started:.1f} s to the reactor's first estimate")


if __name__ == "__main__":
    time_starts()
    with ProcessPoolExecutor(1, get_context("spawn")) as alone:
        print(f"column: peak memory {alone.submit(column_peak_megabytes).result():.0f} MB")
    for name in STEPS:
        compare(name)
