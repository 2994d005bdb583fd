"""The time to start, and the cost of ten times the sensors and of ten times the states:

python -m benchmarks.size [starts] [sensors] [states]
"""

import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from os import environ
from time import perf_counter, time

import casadi
import numpy as np

from benchmarks.recording import Sample, record
from estimator import Estimator
from estimator.sensors.losses import DEFAULT_CONSTANTS
from plant_models import Model, Simulator
from plant_models.built_in import column

COLUMN_SAMPLES = 16  # the window is full for the last five
SENSOR_SAMPLES = 120
BLOCK = 20
FIRST_ESTIMATE = """
import time
from estimator import Estimator
from plant_models import load_model
Estimator(load_model("cstr")).update(0, {"T_R": 384.0})
print(time.time())
"""


def time_starts() -> None:
    """Python keeps its bytecode, as it does for an installed package."""
    with tempfile.TemporaryDirectory() as cache:
        settings = {"NUMBA_CACHE_DIR": cache, "PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        for label in ("first start, compiling", *["later start"] * 3):
            started = time()
            answered = subprocess.check_output([sys.executable, "-c", FIRST_ESTIMATE], env=environ | settings)
            print(f"{label}: {float(answered) - started:.1f} s to the reactor's first estimate", flush=True)


def pendulum(sensors: int) -> Model:
    """Each sensor reads its own mixture of the two states."""
    model = Model("pendulum")
    angle = model.state("angle", 1.0, initial_sd=0.1, process_sd=0.01)
    speed = model.state("speed", 0.0, initial_sd=0.1, process_sd=0.01)
    model.derivative(angle, speed)
    model.derivative(speed, -casadi.sin(angle) - 0.05 * speed)
    for j, turn in enumerate(np.linspace(0, np.pi, sensors)):
        model.sensor(f"y{j}", np.cos(turn) * angle + np.sin(turn) * speed, sd=0.1)
    model.settings = {"sample_time": 0.1, "horizon": 10}
    return model


def readings_of(model: Model) -> list[Sample]:
    plant = Simulator(model, seed=0)
    samples = []
    for _ in range(SENSOR_SAMPLES):
        samples.append((plant.time, plant.read()))
        plant.advance()
    return samples


def time_cycle(estimator: Estimator, sample: Sample) -> float:
    started = perf_counter()
    estimator.update(*sample)
    estimator.prepare()
    return perf_counter() - started


def compare_sensors() -> None:
    """The two sizes take turns in blocks, so that both meet the same machine."""
    models = [pendulum(100), pendulum(1000)]
    logs = [readings_of(model) for model in models]
    print("median cycle, ms  100 sensors  1,000 sensors  ratio")
    for loss in DEFAULT_CONSTANTS:
        estimators = [Estimator(model, loss=loss) for model in models]
        seconds: list[list[float]] = [[], []]
        for first in range(0, SENSOR_SAMPLES, BLOCK):
            for estimator, samples, times in zip(estimators, logs, seconds, strict=True):
                times += [time_cycle(estimator, sample) for sample in samples[first : first + BLOCK]]
        few, many = (1e3 * np.median(times[BLOCK:]) for times in seconds)
        print(f"{loss:16} {few:12.2f} {many:14.2f} {many / few:6.1f}", flush=True)


def run_column(trays: int) -> float:
    """Return the median cycle with a full window."""
    model = column.build(trays)
    started = perf_counter()
    estimator = Estimator(model)
    print(f"{len(model.states)} states: built in {perf_counter() - started:.1f} s")
    cycles = []
    estimates = []
    for sample in record(model, COLUMN_SAMPLES):
        cycles.append(time_cycle(estimator, sample))
        estimates.append(estimator.estimate)
    full = cycles[estimator.settings.horizon + 1 :]
    statuses = {estimate.status for estimate in estimates}
    update = np.median([1e3 * estimate.timing.update_seconds for estimate in estimates])
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"  last cycles {np.round(full, 3)} s, longest {max(cycles):.2f} s; statuses {statuses}")
    print(f"  median update {update:.1f} ms; peak memory {memory:.0f} MB", flush=True)
    return float(np.median(full))


def compare_states() -> None:
    cycles = []
    for trays in (40, 418):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            cycles.append(fresh.submit(run_column, trays).result())
    print(f"840 states cost {cycles[1] / cycles[0]:.0f} times what 84 do")


PARTS = {"starts": time_starts, "sensors": compare_sensors, "states": compare_states}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
