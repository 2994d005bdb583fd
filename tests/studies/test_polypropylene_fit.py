"""The tank's values and standard errors are those of an independent simulation by CVODES."""

from pathlib import Path

import pytest
from pytest import approx

from benchmarks.studies.polypropylene_fit import cases
from estimator import fit
from plant_models import Simulator, load_model
from service import read_experiments

STUDY = Path(__file__).parents[2] / "examples" / "polypropylene"
ALL = "C_M C_T NAMW Q x_S w_P"
AFTER_A_STEP = {
    3600: [3.980532, 0.04437826, 103287.3, 5.547708, 0.741810, 2669.824],
    18000: [3.573576, 0.04416727, 76877.7, 6.160980, 0.777034, 3228.722],
    54000: [3.571589, 0.04373539, 72218.0, 6.164006, 0.777200, 3231.597],
}


def log_of(sensors, is_trended=False, seed=None):
    """Each reading is taken before the inputs change."""
    tank = Simulator(load_model(STUDY / "model.toml"), seed=seed or 0, noise=seed is not None)
    log = []
    for interval in range(30):
        share = is_trended * interval / 29
        inputs = {"C_Af": 1e-5 * (1 + share), "T": 343.15 + 20 * share}
        log.append((tank.time, inputs))
        tank.set_inputs(inputs)
        tank.advance()
        readings = tank.read()
        log.append((tank.time, {name: readings[name] for name in sensors.split()}))
    return {"log": log}


def test_the_steady_state_and_a_step():
    tank = Simulator(load_model(STUDY / "model.toml"), noise=False)
    tank.advance(54000)
    steady = [5.015113, 0.04090093, 116455.8, 7.126623, 0.638294, 2654.026]
    assert [*tank.read().values()] == approx(steady, rel=1e-6)
    tank.set_inputs({"C_Af": 1.5e-5, "T": 348.15})
    for time, values in AFTER_A_STEP.items():
        tank.advance(54000 + time - tank.time)
        assert [*tank.read().values()] == approx(values, rel=1e-6)


@pytest.mark.parametrize(
    ("is_trended", "sensors", "expected"),
    [
        (False, "C_M C_T Q", (0.00305, 0.0308)),
        (False, "C_M C_T NAMW", (0.00322, 0.00239)),
        (False, "NAMW Q x_S w_P", (0.00262, 0.00232)),
        (False, ALL, (0.00204, 0.00228)),
        (True, "C_M C_T Q", (0.00333, 0.0109)),
        (True, ALL, (0.00253, 0.00347)),
    ],
)
def test_the_standard_errors_once_termination_is_known(is_trended, sensors, expected):
    found = fit(load_model(STUDY / "known_termination.toml"), log_of(sensors, is_trended)).parameters
    assert [found[name].value for name in ("k_P", "k_T")] == approx([108.85, 4.8], rel=1e-5)
    assert [found[name].sd / found[name].value for name in ("k_P", "k_T")] == approx(expected, rel=5e-3)


def test_only_two_ratios_can_be_found():
    model = load_model(STUDY / "guess.toml")
    found = fit(model, read_experiments(model, STUDY / "log.csv"))
    [sentence] = found.undetermined
    assert "each unit of k_D is made up for by changing k_P by 1.09e+05, k_T by 4.8e+03" in sentence
    assert found.iterations < 1000  # It does not creep along the valley.


def test_ipopt_agrees_once_termination_is_known():
    case = next(cases(None))
    assert case.asmhe().value == approx(case.ipopt().value, rel=1e-7)
