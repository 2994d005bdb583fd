"""Public measured data, where a copy stands beside the checkout."""

import csv
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public data sets are not in ../shared/data")


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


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
    command = [sys.executable, "-c", "from service import main; main()", "replay", "tclab", path]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    rows = list(csv.DictReader(io.StringIO(result.stdout)))
    measured = np.loadtxt(path.read_text().split()[1:], delimiter=",")[:, 1]
    predicted, loss = (np.array([row[key] for row in rows], float) for key in ("T1.predicted", "a"))

    assert {row["status"] for row in rows} == {"ok"}
    assert "CasADi" not in result.stderr
    assert rms((predicted - measured)[1:]) < rms(np.diff(measured))
    assert loss[-200:].mean() == pytest.approx(heat_loss, rel=0.07)
