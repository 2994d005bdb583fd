import json
from pathlib import Path

import casadi
import numpy as np
import pytest

from plant_models import BUILT_IN_MODELS, Model, load_model
from plant_models.snapshot import from_snapshot, to_snapshot

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.toml"))


def beyond_a_model_file():
    model = Model("odd", "min")
    gain = model.parameter("gain", 2.0, estimate=True, initial_sd=0.1, min=0)
    x = model.state("x", gain / 3, process_sd=0.1)
    model.update(
        x, casadi.if_else(x > model.t, casadi.erf(x), casadi.floor(gain * x)) + casadi.fmin(x, np.inf)
    )
    model.sensor("x", casadi.sinh(x) ** 1.5, sd=1, loss="huber", loss_constants=2)
    model.sensor("nothing", 0, sd=1)
    return model


@pytest.mark.parametrize("source", [*BUILT_IN_MODELS, *EXAMPLES, None])
def test_a_snapshot_gives_back_the_same_model(source):
    model = load_model(source) if source else beyond_a_model_file()
    copy = from_snapshot(json.loads(json.dumps(to_snapshot(model), allow_nan=False)))
    for table in ("states", "inputs", "parameters", "algebraics", "sensors", "settings"):
        assert list(getattr(copy, table).items()) == list(getattr(model, table).items())
    assert (copy.name, copy.time_unit, copy.discrete) == (model.name, model.time_unit, model.discrete)
    random = np.random.default_rng(0)
    for ours, theirs in (
        (copy.equations(), model.equations()),
        (copy.initial_state(), model.initial_state()),
    ):
        point = [random.uniform(0.5, 300, theirs.size1_in(k)) for k in range(theirs.n_in())]
        for result, expected in zip(ours.call(point), theirs.call(point), strict=True):
            np.testing.assert_array_equal(result.full(), expected.full())
