import casadi
import numpy as np
import pytest
from pytest import approx

from plant_models import BUILT_IN_MODELS, ModelError, Simulator, load_model
from plant_models.built_in import column
from plant_models.built_in.alcohols import METHANOL, PROPANOL


def assert_to_last_digit(values, printed):
    for value, text in zip(values, printed.split(), strict=True):
        assert value == approx(float(text), abs=10.0 ** -len(text.partition(".")[2]))


def point(plant):
    tables = (plant.states, plant.algebraics, plant.inputs, plant.parameters)
    return [plant.time, *(list(table.values()) for table in tables)]


def state_matrix(plant):
    """The Jacobian of the rates with the algebraics eliminated."""
    linearise = plant.model.equations().factory(
        "linearise",
        ["t", "x", "z", "u", "p"],
        ["jac:rates:x", "jac:rates:z", "jac:residuals:x", "jac:residuals:z"],
    )
    fx, fz, gx, gz = (block.full() for block in linearise(*point(plant)))
    return fx - fz @ np.linalg.solve(gz, gx) if plant.algebraics else fx


@pytest.mark.parametrize("name", BUILT_IN_MODELS)
def test_built_in_starts_at_rest_and_is_ready_to_estimate(name):
    model = load_model(name)
    rates, residuals, _ = model.equations()(*point(Simulator(model)))
    assert np.abs(casadi.vertcat(rates / model.seconds_per_unit, residuals).full()).max() < 1e-5
    assert all(sensor.sd for sensor in model.sensors.values())
    assert all(state.initial_sd and state.process_sd for state in model.states.values())


def test_each_load_gives_a_model_of_its_own():
    load_model("cstr").settings["horizon"] = 99
    assert load_model("cstr").settings["horizon"] == 5


@pytest.mark.parametrize(
    ("feed", "coolant", "steady_state", "eigenvalues_per_minute"),
    [
        (120, 30, "0.01919379 384.007243 371.273523", "-113.031 -34.633 -1.3687"),
        (80, 30, "0.02279815 372.306788 360.684876", "-61.252 -34.974 -1.0087"),
        (100, 30, "0.02045028 379.097926 366.830702", "-87.417 -34.710 -1.1879"),
        (140, 30, "0.01849118 387.718539 374.632162", "-137.744 -34.605 -1.5501"),
        (120, 15, "0.01274585 397.700000 390.332541", "-177.109 -33.094 -1.2284"),
        (120, 45, "0.02697824 373.280228 356.505596", "-76.060 -36.362 -1.5101"),
    ],
)
def test_reactor_steady_states(feed, coolant, steady_state, eigenvalues_per_minute):
    plant = Simulator(load_model("cstr"), noise=False)
    plant.set_inputs({"F": feed, "F_cw": coolant})
    plant.advance(1e4)
    assert_to_last_digit(plant.states.values(), steady_state)
    assert_to_last_digit(sorted(60 * np.linalg.eigvals(state_matrix(plant)).real), eigenvalues_per_minute)


@pytest.mark.parametrize(
    ("seconds", "states"),
    [
        (1.2, "0.01765365 384.102082 371.311559"),
        (12, "0.01798323 383.151414 370.640778"),
        (60, "0.01944725 380.672404 368.311093"),
        (480, "0.02045003 379.098312 366.831065"),
    ],
)
def test_reactor_feed_step(seconds, states):
    plant = Simulator(load_model("cstr"), noise=False)
    plant.set_inputs({"F": 100})
    plant.advance(seconds)
    assert_to_last_digit(plant.states.values(), states)


@pytest.mark.parametrize(
    ("alcohol", "printed"),
    [
        (METHANOL, "161599.40 5879.802 6435.337 92.4144 44051.026 0.00004352069"),
        (PROPANOL, "44452.85 1933.096 11563.094 169.6782 52929.735 0.00007986249"),
    ],
)
def test_pure_components(alcohol, printed):
    enthalpy, capacity = alcohol.liquid_enthalpy(350)
    vapour = enthalpy + alcohol.latent_heat(350, 1e5)
    values = [*alcohol.vapour_pressure(350), enthalpy, capacity, vapour, alcohol.molar_volume(350)]
    assert_to_last_digit(values, printed)


# Per stage: M, x, T, y, V, L, n. The condenser has no y or V.
STEADY_STATE = {
    0: "104818.991 0.0086361 370.2991 0.0271341 44.21285 39.14442 8.571912",
    1: "3363.655 0.0184475 369.6729 0.0456156 44.14486 83.35727 0.273603",
    10: "3636.420 0.2228971 359.1262 0.4652965 43.27295 82.45276 0.264205",
    21: "3820.568 0.3407226 353.8231 0.6449367 40.97008 82.25977 0.259153",
    33: "3865.484 0.8142977 339.9446 0.9082587 41.89607 23.43440 0.191582",
    40: "4330.443 0.9731288 336.3164 0.9829411 42.17812 23.77351 0.188923",
    41: "4709.857 0.9829411 336.0771 23.79314 0.203751",
}
AFTER_REFLUX_STEP = {
    0: "104822.596 0.0086395 370.2989 0.0271448 44.21276 39.37249 8.572191",
    1: "3366.930 0.0185002 369.6699 0.0457171 44.14449 83.63247 0.273862",
    10: "3645.588 0.2234393 359.1035 0.4661483 43.27281 83.14189 0.264790",
    21: "3834.185 0.3414020 353.7987 0.6455877 40.96936 83.26620 0.259973",
    33: "3908.040 0.8197510 339.8248 0.9107248 41.90593 24.80755 0.192893",
    40: "4366.605 0.9742522 336.2947 0.9836055 42.17913 25.28025 0.190319",
    41: "4744.447 0.9834659 336.0670 25.30481 0.205156",
}


def assert_column_matches(plant, table, distillate, condenser_duty):
    values = plant.states | plant.algebraics | plant.read()
    for i, printed in table.items():
        volume, weir = values[f"n_{i}"], {0: 8.5, 41: 0.17}.get(i, 0.155)
        values[f"L_{i}"] = 0.166 * (volume - weir) ** 1.5 * values[f"M_{i}"] / volume
        assert_to_last_digit([values[f"{s}_{i}"] for s in "MxTyVLn" if f"{s}_{i}" in values], printed)
    assert values["L_41"] / plant.inputs["R"] == approx(distillate, abs=1e-5)

    x, y, top, below = values["x_41"], values["y_40"], values["T_41"], values["T_40"]
    vapour = [a.liquid_enthalpy(below)[0] + a.latent_heat(below, 94090) for a in (METHANOL, PROPANOL)]
    liquid, capacity = np.transpose([a.liquid_enthalpy(top) for a in (METHANOL, PROPANOL)])
    pressure, slope = np.transpose([a.vapour_pressure(top) for a in (METHANOL, PROPANOL)])
    mix = np.array([x, 1 - x])
    enthalpy_slope = liquid[0] - liquid[1] - (pressure[0] - pressure[1]) * (mix @ capacity) / (mix @ slope)
    duty = values["V_40"] * (np.dot([y, 1 - y], vapour) - mix @ liquid - enthalpy_slope * (y - x))
    assert duty == approx(condenser_duty, abs=0.1)


def inventory(plant):
    totals = np.zeros(3)
    for i in range(42):
        holdup, x, temperature = plant.states[f"M_{i}"], plant.states[f"x_{i}"], plant.algebraics[f"T_{i}"]
        h1, h2 = (alcohol.liquid_enthalpy(temperature)[0] for alcohol in (METHANOL, PROPANOL))
        totals += holdup * np.array([1, x, x * h1 + (1 - x) * h2])
    return totals


def test_column_steady_state():
    plant = Simulator(load_model("column"), noise=False)
    assert_column_matches(plant, STEADY_STATE, 18.38498, 1622249.1)
    assert {name: record.guess for name, record in plant.model.algebraics.items()} == approx(plant.algebraics)
    time_constants = np.sort(-1 / np.linalg.eigvals(state_matrix(plant)).real)
    assert time_constants[[0, -3, -2, -1]] == approx([8.3, 1070, 7130, 18100], rel=0.01)


def test_column_reflux_step():
    plant = Simulator(load_model("column"), noise=False)
    before = inventory(plant)
    plant.set_inputs({"R": 1.5})
    for _ in range(10):
        plant.advance()
    assert_column_matches(plant, AFTER_REFLUX_STEP, 16.86987, 1622195.3)
    assert inventory(plant) - before == approx([909.213, 904.048, 4.66437e6], rel=2e-6)


def test_column_with_the_feed_one_tray_lower():
    guesses = column.build(feed_tray=20).algebraics
    assert_to_last_digit([guesses["T_13"].guess, guesses["T_28"].guess], "356.4727 345.4283")


def test_column_order():
    model = load_model("column")
    assert list(model.states) == [f"{s}_{i}" for i in range(42) for s in "Mx"]
    assert list(model.algebraics) == [f"{s}_{i}" for i in range(42) for s in "TyV"][:-2]
    assert list(model.sensors) == [f"{s}_{i}" for s in "Tn" for i in range(42)]


@pytest.mark.parametrize("trays", [1, 20, 100])
def test_other_column_sizes_start_at_rest(trays):
    plant = Simulator(column.build(trays), noise=False)
    start = plant.states
    plant.advance(600)
    assert len(start) == 2 * (trays + 2)
    assert plant.states == approx(start, rel=1e-7, abs=1e-9)


def test_column_refuses_a_feed_outside_it():
    with pytest.raises(ModelError, match="feed tray 11 is not among 10 trays"):
        column.build(10, feed_tray=11)


def test_column_derivatives_are_finite_below_the_weir():
    plant = Simulator(load_model("column"))
    plant.set_states({"M_5": 100})
    equations = plant.model.equations()
    symbols = equations.sx_in()
    hessian, _ = casadi.hessian(casadi.sumsqr(equations(*symbols)[0]), symbols[1])
    assert casadi.Function("hessian", symbols, [hessian])(*point(plant)).is_regular()


def test_noisy_column_stays_within_its_bounds():
    plant = Simulator(load_model("column"), seed=1)
    plant.set_states({f"x_{i}": 1e-4 for i in range(4)})
    for _ in range(20):
        plant.advance()
        assert all(0 < plant.states[f"x_{i}"] < 1 for i in range(42))
    assert plant.clipped > 0


def test_tclab_settles_where_the_heat_balances():
    plant = Simulator(load_model("tclab"), noise=False)
    plant.set_inputs({"Q1": 50})
    plant.advance(1e4)
    a, c, b1, ambient = (plant.parameters[name] for name in ("a", "c", "b1", "Ta"))
    rise = np.linalg.solve([[a + c, -c], [-c, a + c]], [50 * b1, 0])
    assert list(plant.read().values()) == approx(ambient + rise)
