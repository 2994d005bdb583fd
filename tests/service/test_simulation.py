import numpy as np
import pytest

from plant_models import ModelError, Scenario, Simulator, load_model, load_scenario
from plant_models.built_in import column
from plant_models.faults import Drift, Dropout, Freeze, Offset, apply_faults
from service.simulation import simulate_samples


def errors(model, scenario):
    """What the faults add to each reading, by step and sensor."""
    exact = dict.fromkeys(model.sensors, 0.0)
    return np.array([[*apply_faults(scenario.faults, k, exact, {}).values()] for k in range(scenario.steps)])


def test_faults_can_be_added_to_any_model_while_it_runs():
    scenario = Scenario(8)
    sound, faulty = (simulate_samples(Simulator(load_model("tclab")), s) for s in (Scenario(8), scenario))
    run = [next(faulty)]
    scenario.faults += [Freeze("T1", 1, 3), Dropout("T1", 4, 6), Offset("T1", 5, 7, size=9)]
    scenario.faults.append(Drift("T2", 2, size=1, ramp=4))
    run += faulty
    first, second = np.array([[sample.values["T1"], sample.values["T2"]] for sample, _ in sound]).T

    expected = [first[0], first[0], first[0], first[3], None, None, first[6] + 9, first[7]]
    assert [sample.values["T1"] for sample, _ in run] == expected
    assert [sample.values["T2"] for sample, _ in run] - second == pytest.approx(
        [0, 0, 0, 0.25, 0.5, 0.75, 1, 1]
    )
    assert [k for k, (_, truth) in enumerate(run) if "T1" in truth.bad_sensors] == [1, 2, 4, 5, 6]


def test_the_reactor_drifts_follow_their_profiles():
    model = load_model("cstr")
    reactor, jacket = errors(model, load_scenario("two-drifts", model)).T
    assert reactor[[80, 81, 120, 250, 251, 290]] == pytest.approx([0, 0.25, 10, 10, 9.75, 0])
    assert jacket[[150, 151, 168, 300, 301, 318]] == pytest.approx([0, 0.4, 7.2, 7.2, 6.8, 0])


def test_the_jump_moves_the_plant_and_spoils_no_reading():
    model = load_model("cstr")
    truths = [
        truth for _, truth in simulate_samples(Simulator(model), load_scenario("jump", model, steps=101))
    ]
    assert truths[100].states["T_R"] - truths[99].states["T_R"] == pytest.approx(5, abs=0.1)
    assert not any(truth.bad_sensors for truth in truths)


@pytest.mark.parametrize(("plant", "name", "share"), [("cstr", "spikes", 0.1), ("column", "steps", 0.15)])
def test_random_faults_spoil_their_share_of_readings(plant, name, share):
    model = load_model(plant)
    bad = [errors(model, load_scenario(name, model, seed)) != 0 for seed in range(10)]
    assert np.mean(bad) == pytest.approx(share, abs=0.01)


def test_ten_column_sensors_drift_and_recover():
    model = load_model("column")
    added = errors(model, load_scenario("drift", model))
    assert added.any(axis=0).sum() == 10
    assert not added[-10:].any()


def test_a_scenario_refuses_a_model_that_it_does_not_suit():
    with pytest.raises(ModelError, match=r'for the built-in column.*Choose from "drift"'):
        load_scenario("steps", load_model("cstr"))
    with pytest.raises(ModelError, match="which this model lacks"):
        load_scenario("steps", column.build(trays=4))
