"""Seeded searches for a model object that the reader neither accepts nor refuses properly."""

import copy

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from plant_models import ModelError, load_model
from plant_models.expressions import UNARY_FUNCTIONS

seeded = settings(max_examples=300, derandomize=True, deadline=None, database=None)

TANK = {
    "name": "tank",
    "time_unit": "s",
    "states": {"x": {"initial": "k", "initial_sd": 1, "process_sd": 0.1, "min": 0, "max": 9, "unit": "m"}},
    "inputs": {"u": {"default": 1, "column": "U"}},
    "parameters": {"k": {"value": 2, "estimate": True, "initial_sd": 1}, "c": 3},
    "definitions": {"d": "sqrt(x)"},
    "algebraics": {"z": {"guess": 1, "equation": "z - k * d"}},
    "derivatives": {"x": "u - z / c"},
    "sensors": {"y": {"measures": "x", "sd": 0.1, "loss": "fair", "loss_constants": [1]}},
    "estimator": {"sample_time": 1},
}

expressions = st.recursive(
    st.sampled_from(["x", "u", "k", "c", "d", "z", "t", "pi", "0", "1", "0.5", "1e308", "1e-320", "99"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from([*"+-*/^<>", "==", "!="]), inner),
        st.builds("{}({})".format, st.sampled_from([*UNARY_FUNCTIONS, "-"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max", "atan2"]), inner, inner),
        st.builds("({} if {} else {})".format, inner, inner, inner),
        st.builds("interp({}, [0, {}], [{}, 1])".format, inner, inner, inner),
    ),
    max_leaves=12,
)
keys = (
    st.sampled_from([*TANK, "updates", "self", "cls", "value", "initial", "equation", "x", "t", ""])
    | st.text()
)
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.just(10**400) | st.floats() | st.text() | expressions,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3),
    max_leaves=5,
)


def tables(table):
    yield table
    for value in table.values():
        if isinstance(value, dict):
            yield from tables(value)


def check(document):
    """A refusal names its source. What is accepted can be evaluated, and the document is left alone."""
    before = repr(document)
    try:
        model = load_model(document)
    except ModelError as error:
        assert str(error).startswith(("tank: ", "model: ", f"{document.get('name')}: "))
    else:
        rates, _, readings = model.equations()(0, 1, 1, 1, 1)
        assert (rates.numel(), readings.numel()) == (len(model.states), len(model.sensors))
    assert repr(document) == before


@seeded
@given(st.data())
def test_any_change_to_a_model_is_accepted_or_refused(data):
    document = copy.deepcopy(TANK)
    for _ in range(data.draw(st.integers(1, 2))):
        table = data.draw(st.sampled_from(list(tables(document))))
        key = data.draw(st.sampled_from([*table, data.draw(keys)]))
        table[key] = data.draw(values)
        if data.draw(st.integers(0, 5)) == 5:
            del table[key]
    check(document)


@seeded
@given(expressions, expressions)
def test_any_expression_is_accepted_or_refused(first, second):
    check(TANK | {"definitions": {"d": "x", "e": first}, "derivatives": {"x": f"e + {second}"}})
    check(TANK | {"states": {"x": {"initial": first}}})


def test_deeply_nested_values_are_refused_wherever_they_are():
    deep = []
    for _ in range(5000):
        deep = [deep]
    for position, original in enumerate(tables(TANK)):
        for key in original.keys() - {"sample_time"}:
            document = copy.deepcopy(TANK)
            list(tables(document))[position][key] = deep
            with pytest.raises(ModelError, match=r"\[\.\.\.\]"):
                load_model(document)


@pytest.mark.parametrize(
    ("table", "name", "key", "value"),
    [
        ("states", "x", "process_sd", 1e160),
        ("states", "x", "initial_sd", 1e160),
        ("states", "x", "initial", "1e200 * k"),
        ("parameters", "k", "initial_sd", 1e160),
        ("parameters", "k", "value", -1e160),
        ("sensors", "y", "sd", 1e160),
        ("sensors", "y", "sd", 1e-320),
    ],
)
def test_a_size_whose_square_would_overflow_is_refused(table, name, key, value):
    document = copy.deepcopy(TANK)
    document[table][name][key] = value
    with pytest.raises(ModelError, match=rf"{table}\.{name}.*1e[-+]100"):
        load_model(document)
