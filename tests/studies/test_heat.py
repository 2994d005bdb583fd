"""The rod's values are those of an independent solution of each scheme."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from plant_models import Simulator, load_model

STUDY = runpy.run_path(Path(__file__).parents[2] / "examples" / "heat" / "run.py")
VALUES = [
    (0.12871540, -0.00071156, 1.286e-3),
    (0.12871237, -0.00017771, 3.216e-4),
    (0.12871171, -0.00004442, 8.040e-5),
    (0.12870286, -0.00070937, 1.362e-3),
    (0.12871081, -0.00017752, 3.309e-4),
    (0.12871146, 0.00000007, 3.2e-6),
    (0.12871150, 0.0, 1.3e-7),
]


@pytest.mark.parametrize(("domain", "expected"), [*zip(STUDY["SCHEMES"], VALUES, strict=True)])
def test_each_scheme_has_its_values(domain, expected):
    *values, error = STUDY["simulate"](domain)
    assert values == pytest.approx(expected[:2], abs=2e-8)
    assert error == pytest.approx(expected[2], rel=2e-3, abs=3e-7)


@pytest.mark.parametrize(("step", "expected"), [(0.1, 0.14645065), (0.05, 0.13766550)])
def test_implicit_euler_as_a_discrete_model(step, expected):
    following = {"over": "x", "left": "v", "right": f"diff(v, x) + pi * exp(-t - {step})"}
    model = load_model(
        {
            "domains": {"x": {"elements": 25}},
            "states": {"u": {"over": "x", "initial": "sin(pi * x)"}},
            "algebraics": {"v": following | {"equation": f"v - u - {step} * diff(v, x, 2) / pi^2"}},
            "updates": {"u": "v"},
            "sensors": {"middle": {"measures": "at(u, 0.4)"}},
        }
    )
    rod = Simulator(model, step)
    rod.advance(2)
    assert rod.read()["middle"] == pytest.approx(expected, abs=2e-8)


def test_the_profile_and_the_diffusivity_are_recovered_with_honest_sds():
    runs = [STUDY["estimate"](seed, samples=60) for seed in range(3)]
    for found, _ in runs:
        assert found.status == "ok"
        assert found.parameters["diffusivity"].sd < 0.002
        assert max(state.sd for state in found.states.values()) < 0.004
    errors = np.array([errors for _, errors in runs])
    assert 0.5 < np.sqrt(np.mean(errors**2)) < 1.3 and np.abs(errors).max() < 4
