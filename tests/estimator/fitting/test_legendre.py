"""Fits on Legendre's points."""

import numpy as np
import pytest
from pytest import approx

from estimator import Estimator, FitError, SettingsError, fit
from plant_models import load_model

TIMES = np.arange(1.0, 9.0)


def chain(rate):
    """A fast state feeds a slow one, through an algebraic. The sensor sees both."""
    return load_model(
        {
            "states": {"fast": {"initial": 1, "initial_sd": 0}, "slow": {"initial": 1, "initial_sd": 0}},
            "parameters": {"k": {"value": 0.2, "estimate": True}},
            "algebraics": {"flow": {"equation": f"flow - {rate} * fast", "guess": rate}},
            "derivatives": {"fast": "-flow", "slow": "flow - k * slow"},
            "sensors": {"y": {"measures": "slow + 3 * fast", "sd": 0.001}},
            "estimator": {"sample_time": 1},
        }
    )


def fitted(rate, **settings):
    fast = np.exp(-rate * TIMES)
    slow = np.exp(-0.3 * TIMES) + rate / (rate - 0.3) * (np.exp(-0.3 * TIMES) - fast)
    samples = [(time, {"y": y}) for time, y in zip(TIMES, slow + 3 * fast, strict=True)]
    return fit(chain(rate), {"run": samples}, start_time=0, collocation="legendre", **settings)


@pytest.mark.parametrize("rate", [2, 300])
def test_a_fit_finds_the_rate(rate):
    found = fitted(rate)
    assert found.parameters["k"].value == approx(0.3, rel=1e-5) and not found.warnings


def test_a_very_stiff_plant_gives_no_wrong_answer(monkeypatch):
    monkeypatch.setattr("estimator.fitting.paths._MOST_PIECES", 8)
    monkeypatch.setattr("estimator.fitting.search._MOST_STARTS", 3)
    with pytest.raises(FitError, match='may need collocation = "radau"'):
        fitted(1e8)


def test_what_is_refused():
    with pytest.raises(SettingsError, match='collocation can only be "radau" in estimation'):
        Estimator(chain(2), collocation="legendre")
    with pytest.raises(SettingsError, match='Give "radau" or "legendre"'):
        fit(chain(2), {"run": [(0, {"y": 4})]}, collocation="gauss")
