import json

import numpy as np
import pytest

from estimator import Estimator, smooth
from plant_models import ModelError, load_model
from tests.estimator.test_checkpoint import answers

JUMP_TIME = 30


def tanks(jump_sd=1, **sensor):
    """Each feed fills a tank, and the first tank drains into the second."""
    feed = {"value": 1, "estimate": True, "initial_sd": 0.1, "process_sd": 1e-3, "jump_sd": jump_sd}
    level = {"initial_sd": 0.1, "process_sd": 0.01}
    return load_model(
        {
            "states": {"x": {"initial": 2, **level}, "y": {"initial": 4, **level}},
            "parameters": {"a": feed, "b": feed},
            "derivatives": {"x": "a - x / 2", "y": "b + (x - y) / 2"},
            "sensors": {name: {"measures": name, "sd": 0.05, **sensor} for name in "xy"},
            "estimator": {"sample_time": 1, "loss": "least_squares"},
        }
    )


def samples(rise, delay=0, count=60):
    """The first feed rises by so much at JUMP_TIME."""
    since = np.maximum(np.arange(count) - delay - JUMP_TIME, 0) / 2
    noise = np.random.default_rng(0).normal(0, 0.05, (2, count))
    xs = 2 + 2 * rise * (1 - np.exp(-since)) + noise[0]
    ys = 4 + 2 * rise * (1 - (1 + since) * np.exp(-since)) + noise[1]
    return [(time, {"x": x, "y": y}) for time, (x, y) in enumerate(zip(xs, ys, strict=True))]


def replay(model, log, **settings):
    estimator = Estimator(model, **settings)
    return [estimator.update(*sample) for sample in log]


def errors(estimates, name, truth):
    """In their own sds."""
    return np.array([(each.parameters[name].value - truth) / each.parameters[name].sd for each in estimates])


@pytest.mark.parametrize(
    ("settings", "delay", "wait"),
    [
        ({}, 0, 1),
        ({"method": "full"}, 0, 1),
        ({"horizon": 25, "elements": 2}, 0, 1),
        ({"loss": "fair"}, 0, 2),
        ({}, 3, 4),
    ],
)
def test_a_jump_is_followed_once_it_is_read_and_moves_nothing_else(settings, delay, wait, caplog):
    estimates = replay(tanks(delay=delay), samples(1, delay), **settings)
    assert {estimate.status for estimate in estimates[delay:]} == {"ok"}
    assert np.abs(errors(estimates[JUMP_TIME + wait :], "a", 2)).max() < 3
    assert np.abs(errors(estimates, "b", 1)).max() < 3
    assert estimates[-1].parameters["a"].sd < 0.01
    assert caplog.text.count("a jumped at about t = 30.") == 1


def test_a_drift_alone_lags_and_blames_the_other_feed():
    assert np.abs(errors(replay(tanks(jump_sd=0), samples(1)), "b", 1)).max() > 5


def test_without_a_jump_the_answers_are_the_same():
    log = samples(0, count=300)
    assert [*map(answers, replay(tanks(), log))] == [*map(answers, replay(tanks(jump_sd=0), log))]


def test_one_reading_that_is_8_sds_off_is_no_jump(caplog):
    log = samples(0)
    log[JUMP_TIME][1]["x"] = 2 + 8 * 0.05
    replay(tanks(), log)
    assert "jumped" not in caplog.text


def test_a_jump_that_either_parameter_explains_leaves_both_in_doubt(caplog):
    estimates = replay(tanks(), [(time, {"y": values["y"]}) for time, values in samples(1)])
    assert "a or b jumped" in caplog.text
    assert np.abs(errors(estimates[JUMP_TIME + 3 :], "a", 2)).max() < 3
    assert np.abs(errors(estimates[JUMP_TIME + 3 :], "b", 1)).max() < 3


def test_a_jump_survives_a_checkpoint_and_smoothing():
    log = samples(1)
    first, second = Estimator(tanks()), Estimator(tanks())
    for sample in log[: JUMP_TIME + 3]:
        first.update(*sample)
    second.restore(json.loads(json.dumps(first.checkpoint())))
    for sample in log[JUMP_TIME + 3 :]:
        assert second.update(*sample).parameters["a"] == pytest.approx(first.update(*sample).parameters["a"])
    smoothed = [estimate.parameters["a"].value for estimate in smooth(tanks(), log)]
    assert smoothed == pytest.approx([1] * JUMP_TIME + [2] * JUMP_TIME, abs=0.03)


def test_a_known_parameter_cannot_jump():
    with pytest.raises(ModelError, match="has an sd but is not estimated"):
        load_model({"parameters": {"a": {"value": 1, "jump_sd": 1}}, "sensors": {"y": {"measures": "a"}}})
