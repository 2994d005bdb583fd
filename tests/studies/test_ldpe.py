"""The tube's profile and standard errors are those of an independent simulation by CVODES."""

import pytest
from pytest import approx

from estimator import fit
from examples.ldpe.run import GUESS, NOMINAL, data_set, reactor, standard_errors
from plant_models import Simulator

PROFILE = {  # T, T_J, X, M_n, M_w, LCB and SCB
    50: [467.0721, 450.9154, 3.21370, 26.4210, 61.1902, 0.07642, 10.1242],
    100: [562.7900, 447.8340, 10.06496, 21.9416, 85.4829, 0.59986, 18.4248],
    400: [444.7890, 438.2351, 10.06546, 21.9416, 85.4846, 0.59987, 18.4248],
    700: [411.0002, 407.2513, 10.06565, 21.9417, 85.4850, 0.59987, 18.4246],
    810: [469.7767, 452.2254, 10.11997, 25.2202, 101.0570, 0.53019, 15.9315],
    1100: [466.1560, 436.2882, 16.63284, 25.6560, 139.7812, 1.00141, 19.0708],
    1500: [411.8315, 403.3715, 16.63302, 25.6561, 139.7820, 1.00141, 19.0707],
}


def test_the_nominal_profile():
    tube = Simulator(NOMINAL, noise=False)
    for position, values in PROFILE.items():
        tube.advance(position - tube.time)
        assert [*tube.read().values()] == approx(values, abs=6e-5)


@pytest.mark.parametrize(
    ("count", "expected"),
    [(1, [0.36, 0.16, 0.050, 0.020, 0.014, 0.026]), (3, [0.078, 0.042, 0.026, 0.012, 0.014, 0.026])],
)
def test_the_standard_errors(count, expected):
    assert standard_errors(count) == approx(expected, rel=0.04)  # which has two digits


def test_a_start_with_the_peak_on_the_wrong_side_of_a_thermocouple():
    found = fit(reactor(GUESS | {"eta_1": 0.7, "eta_2": 0.7}), {"third": data_set(2, noise=True)})
    assert found.sum_of_squares < 2 * found.degrees_of_freedom
    assert found.starts == 1
