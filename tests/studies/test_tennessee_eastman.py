"""The quick checks. `python -m benchmarks.eastman` has the long ones."""

import csv
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from benchmarks.eastman.pi_control import simulate
from estimator import Estimator
from estimator.collocation.plant import Plant
from optimal_control import optimize
from plant_models import Simulator, load_model
from plant_models.values import with_values
from tests.plant_models.test_built_in import assert_to_last_digit, point, state_matrix

LOGS = Path(__file__).parents[3] / "shared" / "data" / "tennessee_eastman"
EXAMPLE = Path(__file__).parents[2] / "examples" / "tennessee_eastman" / "pressure_change.toml"
needs_logs = pytest.mark.skipif(not LOGS.is_dir(), reason="the public data sets are not in ../shared/data")

BASE_CASE = """
    0.25052 3664.0 4509.3 9.3477 26.902 42.339 2705.0 75.000 120.40 0.33712 80.109 50.000 2633.7 25.160
    50.000 3102.2 22.949 65.731 230.31 341.43 94.599 77.297 32.188 8.8933 26.383 6.8820 18.776 1.6567
    32.958 13.823 23.978 1.2565 18.579 2.2633 4.8436 2.2986 0.01787 0.83570 0.09858 53.724 43.828
"""


@pytest.fixture(scope="module")
def model():
    return load_model("tennessee_eastman")


def rows(name, start, stop):
    with (LOGS / name).open() as file:
        return [
            {key: float(cell) for key, cell in row.items()}
            for row in islice(csv.DictReader(file), start, stop)
        ]


@pytest.mark.parametrize(("source", "states"), [("tennessee_eastman", 50), (EXAMPLE, 38)])
def test_the_base_case_is_the_published_one_and_unstable(source, states):
    plant = Simulator(load_model(source), noise=False)
    assert len(plant.states) == states
    assert_to_last_digit(plant.read().values(), BASE_CASE)
    eigenvalues = np.sort_complex(np.linalg.eigvals(state_matrix(plant)))
    assert eigenvalues[[0, -1]] == approx([-1968.07, 3.0647 + 5.0837j], rel=2e-5)


@pytest.mark.parametrize(
    ("inputs", "parameters", "hours", "printed"),
    [
        ({"u_reactor_water": 38}, {}, 0.1, "2691.280 75.6758 125.9189 82.4744 51.6695 99.3550 32.1291"),
        ({"u_reactor_water": 38}, {}, 0.2, "2625.276 75.5613 134.1826 90.1734 57.2781 105.2596 31.7962"),
        ({}, {"z_A": 0.455}, 0.2, "2725.711 74.8983 118.5859 79.1962 48.9366 93.4594 31.2662"),
        ({}, {"T_wr_in": 40}, 0.2, "2620.193 75.4927 134.6282 90.7661 57.7372 105.5242 31.7656"),
    ],
)
def test_open_loop_steps(model, inputs, parameters, hours, printed):
    plant = Simulator(with_values(model, {"parameters": parameters}, "fault"), noise=False)
    plant.set_inputs(inputs)
    plant.advance(hours)
    undelayed = model.equations()(*point(plant))[2].elements()
    assert_to_last_digit([undelayed[number - 1] for number in (7, 8, 9, 11, 12, 21, 23)], printed)


def test_the_guards_against_poles_are_not_taken_for_jumps(model):
    assert Plant(model).equations.n_instructions() < 2 * model.equations().n_instructions()


def test_the_first_plan_has_the_reference_optimum():
    plan = optimize(load_model(EXAMPLE), refine=False)
    assert plan.objective == approx(23.1279, abs=1e-4)
    first_move = "62.800 53.095 25.483 57.810 21.437 42.083 38.264 46.534 47.414 39.914 19.157"
    assert_to_last_digit([values[0] for values in plan.inputs.values()], first_move)


@needs_logs
def test_the_simulated_logs_have_the_columns_and_the_held_values_of_the_public_ones(model):
    ours = simulate(model, fault=0, seed=0, hours=1)
    theirs = rows("d01_te.csv", 0, 20)
    assert list(ours.log) == list(theirs[0])
    assert ["t", *ours.truth] == list(rows("d01_te_truth.csv", 0, 1)[0])
    for name in "feed_A", "purge_H", "product_G":
        assert (np.diff(ours.log[name]) == 0).tolist() == (
            np.diff([row[name] for row in theirs]) == 0
        ).tolist()


@needs_logs
def test_fault_1_is_found_within_an_hour(model):
    estimator = Estimator(model)
    estimates = [estimator.update(row.pop("t"), row) for row in rows("d01_te.csv", 148, 180)]
    assert {estimate.status for estimate in estimates} == {"ok"}
    found = estimates[-1]
    assert found.parameters["z_A"].value == approx(0.455, abs=0.05 * 0.03)
    (truth,) = rows("d01_te_truth.csv", 179, 180)
    truth |= {"z_A": 0.455, "z_B": 0.005, "T_wr_in": 35, "T_ws_in": 40}
    for name, (value, sd) in {**found.states, **found.parameters}.items():
        assert abs(value - truth[name]) < 3.5 * sd, name
