"""Public measured data, where a copy stands beside the checkout."""

import csv
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from estimator import Estimator
from plant_models import load_model

DATA = Path(__file__).parents[3] / "shared" / "data"
EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public data sets are not in ../shared/data")


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def replay(model, log):
    command = [sys.executable, "-c", "from service import main; main()", "replay", model, log]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    rows = list(csv.DictReader(io.StringIO(result.stdout)))
    assert {row["status"] for row in rows} == {"ok"}
    assert "CasADi" not in result.stderr
    return rows


@pytest.mark.parametrize(
    ("log", "heat_loss"),
    [
        ("tclab_sine_test_5min_period.csv", 0.00526),
        ("tclab_step_test.csv", 0.00526),
        ("validation_experiment_env_2_sin_2_50_run_1.csv", 0.0063),
    ],
)
def test_tclab_logs_replay_as_published(log, heat_loss):
    path = DATA / "tclab_notre_dame" / log
    rows = replay("tclab", path)
    measured = np.loadtxt(path.read_text().split()[1:], delimiter=",")[:, 1]
    predicted, loss = (np.array([row[key] for row in rows], float) for key in ("T1.predicted", "a"))

    assert rms((predicted - measured)[1:]) < rms(np.diff(measured))
    assert loss[-200:].mean() == pytest.approx(heat_loss, rel=0.07)


def test_tank_level_is_predicted_better_than_by_its_last_reading():
    path = DATA / "cascaded_tanks" / "dataBenchmark.csv"
    rows = replay(EXAMPLES / "cascaded_tanks.toml", path)
    measured = np.loadtxt(path, delimiter=",", skiprows=1, usecols=3)
    errors = np.array([row["level.predicted"] for row in rows], float) - measured

    assert rms(errors[1:]) < 0.102
    assert rms(errors[measured == 10]) < 0.102


@pytest.mark.parametrize("currents", ["held forward", "sent ahead"])
def test_a_wrong_state_of_charge_settles_on_the_counted_charge(currents):
    model = load_model(EXAMPLES / "leaf_cell.toml")
    with (DATA / "leaf_cell" / "NissanLeaf-cell-Low-Current-HPPC-25C-2.csv").open() as file:
        titles = "Time(s)", model.inputs["current"].column, model.sensors["voltage"].column
        log = np.array([[row[title] for title in titles] for row in csv.DictReader(file)], float)
    times, amperes, volts = log[log[:, 0] >= 15444.6].T  # from the full charge, where the model says 70 %
    counted = 1 + np.cumsum(np.diff(times, prepend=times[0]) * amperes) / (3600 * 30.508)

    charges = []
    with Estimator(model) as estimator:
        for k, time in enumerate(times):
            if currents == "sent ahead" and k and amperes[k] != amperes[k - 1]:
                estimator.update(times[k - 1] + 1e-3, {"current": amperes[k]})
            estimate = estimator.update(time, {"current": amperes[k], "voltage": volts[k]})
            assert estimate.status == "ok"
            charges.append(estimate.states["charge"].value)

    assert rms((charges - counted)[times > times[0] + 3600]) < 0.03
