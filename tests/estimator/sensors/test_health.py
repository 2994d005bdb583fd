import numpy as np
import pytest

from estimator import Estimator
from plant_models import Simulator, load_model
from tests.estimator.plants import scalar, simulate, vector

LOSSES = ["least_squares", "fair", "huber", "redescending"]


def reactor_run(change, steps=120, **settings):
    model = load_model("cstr")
    estimator = Estimator(model, **settings)
    return [
        estimator.update(t, values | change(k, values))
        for k, (t, values) in enumerate(simulate(model, steps))
    ]


@pytest.mark.parametrize("method", ["advanced", "full"])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("spike", [1e12, -1.7e308, 3e4])
def test_one_huge_reading_breaks_no_solve(spike, loss, method):
    spiked, missing = (
        reactor_run(lambda k, _, value=value: {"T_R": value} if k == 10 else {}, 25, loss=loss, method=method)
        for value in (spike, None)
    )
    if loss == "least_squares" and abs(spike) < 1e12:  # It chases the spike, and is then tens of kelvin off.
        assert {estimate.status for estimate in spiked[:10]} == {"ok"}
        assert all("lost the plant" in (estimate.reason or "") for estimate in spiked[17:])
        assert all(estimate.step != "prediction" for estimate in spiked)
        return
    assert {estimate.status for estimate in spiked} == {"ok"}
    if loss == "redescending" or abs(spike) >= 1e12:
        assert spiked[10].sensors["T_R"].health == "rejected"
        for found, expected in zip(spiked, missing, strict=True):
            assert (np.abs(vector(found)[0] - vector(expected)[0]) < 1e-3 * vector(expected)[1]).all()


def test_an_offset_is_rejected_and_measured():
    last = reactor_run(lambda k, values: {"T_R": values["T_R"] + 4} if k > 30 else {})[-1]
    assert (last.status, last.sensors["T_R"].health, last.sensors["T_R"].weight) == ("ok", "rejected", 0)
    assert last.sensors["T_R"].offset == pytest.approx(4, abs=0.3)
    assert not last.warnings
    assert last.sensors["T_cw"].offset == pytest.approx(0, abs=0.3)


def test_sound_sensors_are_ok_and_raise_no_warning():
    estimates = reactor_run(lambda *_: {}, 400)
    assert np.mean([reading.health == "ok" for e in estimates for reading in e.sensors.values()]) > 0.99
    assert not any(estimate.warnings for estimate in estimates)
    assert estimates[-1].sensors["T_R"].innovation_ratio == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("loss", "health"), [("redescending", "rejected"), ("least_squares", "suspect")])
def test_a_frozen_sensor_is_flagged_until_it_moves(loss, health):
    estimates = reactor_run(lambda k, _: {"T_R": 384.0} if 60 <= k < 100 else {}, loss=loss)
    assert {estimate.sensors["T_R"].health for estimate in estimates[70:100]} == {health}
    assert estimates[-1].sensors["T_R"].health == "ok"


@pytest.mark.parametrize("step", [0.1, 0.3, 0.5, 1.0])
def test_a_quantised_sensor_is_not_flagged(step):
    estimates = reactor_run(lambda _, values: {"T_R": round(values["T_R"] / step) * step}, 600, loss="fair")
    assert "rejected" not in {estimate.sensors["T_R"].health for estimate in estimates}


def test_a_quiet_quantised_sensor_may_rest_after_a_ramp():
    estimator = Estimator(scalar("0.1 * (u - x)", state={"initial": 5}))
    readings = np.round(1 + 4 * np.exp(-0.1 * np.arange(150)), 3)
    assert {estimator.update(None, {"y": reading}).sensors["y"].health for reading in readings} == {"ok"}


def test_a_sensor_has_its_own_range_and_loss():
    estimator = Estimator(scalar(sensor={"max": 5, "loss": "least_squares"}), loss="redescending")
    outside = estimator.update(0, {"y": 5.1})
    assert (outside.sensors["y"].health, outside.status, outside.states["x"].value) == (
        "rejected",
        "open_loop",
        1,
    )
    estimator.update(1, {"y": 1})
    assert estimator.update(2, {"y": 4.9}).sensors["y"][2:4] == (1, "suspect")


def test_a_window_with_no_usable_reading_is_open_loop():
    estimator = Estimator(scalar())
    estimates = [estimator.update(None, {"y": reading}) for reading in [1, *[None] * 6, 1]]
    assert [estimate.status for estimate in estimates] == ["ok"] * 5 + ["open_loop"] * 2 + ["ok"]
    assert estimates[5].reason
    assert estimates[5].sensors["y"][:4] == (None, pytest.approx(1), 0, "missing")


@pytest.mark.parametrize(
    ("noise", "advice"), [(0.5, "raise its sd"), (30, "raise its sd"), (0.01, "Lower its sd")]
)
def test_noise_settings_that_do_not_fit_are_reported(noise, advice):
    estimator = Estimator(scalar())
    for reading in np.random.default_rng(0).normal(1, noise, 80):
        estimate = estimator.update(None, {"y": reading})
    assert advice in estimate.warnings[0]


@pytest.mark.parametrize("loss", ["redescending", "fair"])
@pytest.mark.parametrize("jump", [5, 1e7])
@pytest.mark.parametrize("every", [1, 3])
def test_a_true_jump_ends_the_lock_out(loss, jump, every, caplog):
    estimator = Estimator(scalar(state={"process_sd": 0.002}), loss=loss)
    noise = np.random.default_rng(0).normal(0, 0.1, 30 + 20 * every)
    for k, error in enumerate(noise):
        estimate = estimator.update(k, {} if k % every else {"y": 1 + jump * (k >= 30) + error})
    assert estimate.states["x"].value == pytest.approx(1 + jump, abs=0.1)
    assert "the plant jumped" in caplog.text


def test_a_saturated_sensor_is_flagged_but_still_used():
    estimates = reactor_run(lambda k, _: {"T_R": 384.7} if k >= 60 else {}, 72, loss="fair")
    assert estimates[-1].sensors["T_R"].health == "suspect"
    assert estimates[-1].sensors["T_R"].weight > 0.3


def test_one_drifting_sensor_of_a_slow_plant_is_not_taken_for_a_jump():
    model = load_model("tclab")
    estimator, plant = Estimator(model, loss="redescending"), Simulator(model, seed=0)
    for k in range(900):
        plant.set_inputs({"Q1": 50 * (k // 150 % 2)})
        values = plant.read() | plant.inputs
        values["T1"] += np.interp(k % 300, [100, 130, 200, 230], [0, 4, 4, 0])
        estimate = estimator.update(plant.time, values)
        assert abs(estimate.states["Ts1"].value - plant.states["Ts1"]) < 1.5
        plant.advance()
    assert estimate.parameters["Ta"].value == pytest.approx(22, abs=1)


def test_a_jump_in_one_of_two_separate_units_is_followed_in_the_end():
    units = {name: {"process_sd": 0.002} for name in "ab"}
    sensors = {name: {"measures": name, "sd": 0.1} for name in "ab"}
    model = load_model({"states": units, "derivatives": {"a": "0", "b": "0"}, "sensors": sensors})
    estimator = Estimator(model, sample_time=1, loss="redescending")
    for k, (a, b) in enumerate(np.random.default_rng(0).normal(0, 0.1, (260, 2))):
        estimate = estimator.update(k, {"a": a + 5 * (k >= 30), "b": b})
    assert estimate.states["a"].value == pytest.approx(5, abs=0.1)
