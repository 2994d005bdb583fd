import math

import casadi
import numpy as np
import pytest

from plant_models import Model, ModelError


@pytest.fixture
def model():
    model = Model("tank")
    level = model.state("level")
    model.derivative(level, -level)
    model.sensor("gauge", level)
    return model


def test_equations_are_cached_until_the_model_changes(model):
    assert model.equations() is model.equations()
    model.sensor("clock", model.t)
    assert model.equations().numel_out("readings") == 2
    model.state("other")
    with pytest.raises(ModelError, match=r"states\.other has no derivative"):
        model.equations()


def test_numpy_numbers_are_numbers(model):
    model.state("other", initial=np.int64(2), process_sd=np.float32(0.5), max=np.int64(3))
    assert (model.states["other"].process_sd, model.states["other"].max) == (0.5, 3)
    assert model.initial_state()([]).elements() == [0, 2]


def test_records_are_frozen(model):
    with pytest.raises(ValueError, match="frozen"):
        model.states["level"].min = 0


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: m.derivative("level", 0), "derivatives.level is given twice"),
        (lambda m: m.derivative(m.input("u"), 0), '"u", which is not one of the states'),
        (lambda m: m.equation("level", 0), '"level", which is not one of the algebraics'),
        (lambda m: m.sensor("gauge", 1), "sensors.gauge repeats a name from sensors"),
        (lambda m: m.input("gauge"), "inputs.gauge repeats a name from sensors"),
        (lambda m: m.sensor("y", "level"), "must be a number or an SX expression"),
        (lambda m: m.sensor("y", casadi.MX.sym("a")), "must be a number or an SX expression"),
        (lambda m: m.sensor("y", casadi.vertcat(m.t, m.t)), "has shape (2, 1)"),
        (lambda m: m.sensor("y", math.nan), "sensors.y.measures comes to nan"),
        (lambda m: m.sensor("y", casadi.SX.sym("level")), 'symbol "level" from outside this model'),
    ],
)
def test_errors(model, mistake, message):
    with pytest.raises(ModelError, match=r"^tank: ") as caught:
        mistake(model)
    assert message in str(caught.value)
