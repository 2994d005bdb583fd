import numpy as np
import pytest

from benchmarks.ipopt_window import IpoptWindow
from estimator import Estimator
from estimator.window.formulation import Formulation
from estimator.window.mesh_control import MeshControl
from kkt import Solver
from plant_models import Simulator, load_model
from tests.estimator.plants import scalar, simulate, vector

PROBLEM = Formulation.problem


def with_rigid_bounds(self, window, mesh, losses):
    ends_at_start = window.guess.rows.copy()
    ends_at_start[:, self.stage.exit] = ends_at_start[:, : self.stage.linking]
    problem, _ = PROBLEM(self, window._replace(guess=window.guess._replace(rows=ends_at_start)), mesh, losses)
    return problem, PROBLEM(self, window, mesh, losses)[1]


@pytest.mark.parametrize(
    ("name", "inputs", "offsets", "bounded"),
    [
        ("cstr", {"F": 100}, {}, None),
        ("cstr", {"F_cw": 15}, {"T_R": 400}, "T_R"),
        ("column", {"R": 1.5}, {}, None),
        ("column", {"R": 1.5}, {"T_0": 3, "T_1": 2, "n_0": 0.04}, "x_0"),
    ],
)
def test_a_window_agrees_with_an_independent_ipopt_problem(name, inputs, offsets, bounded, monkeypatch):
    # IPOPT's problem has one element in each interval, and bounds that never give way.
    monkeypatch.setattr(MeshControl, "refined", lambda *_: None)
    monkeypatch.setattr("estimator.window.recovery.escape.BoundEscape.better_of", lambda _, solved: solved)
    monkeypatch.setattr(Formulation, "problem", with_rigid_bounds)
    monkeypatch.setattr("estimator.window.solver.doubt_about", lambda *_: None)
    model, horizon = load_model(name), 4 if name == "cstr" else 2
    samples = list(simulate(model, horizon + 1, seed=3, **inputs))
    estimator = Estimator(model, method="full", loss="least_squares", horizon=horizon)
    for time, values in samples:
        values.update({sensor: values[sensor] + offset for sensor, offset in offsets.items()})
        estimate = estimator.update(time, values)
        assert estimate.status == "ok"

    oracle = IpoptWindow(model, horizon, {"tol": 1e-10, "bound_relax_factor": 0})
    tables = (
        np.array([[values[key] for key in names] for _, values in samples])
        for names in (model.sensors, model.inputs)
    )
    start = np.array(list(Simulator(model).states.values()))
    expected = oracle.solve(
        *tables, start, np.diag([state.initial_sd**-2 for state in model.states.values()])
    )
    assert oracle.statistics()["success"]
    values, sds = vector(estimate)
    assert np.max(np.abs(values - expected) / np.maximum(np.abs(expected), sds)) < 1e-6
    on_bound = [
        n
        for n, s in model.states.items()
        if min(abs(estimate.states[n].value - b) for b in (s.min, s.max)) < 1e-7
    ]
    assert on_bound[:1] == ([bounded] if bounded else [])


@pytest.mark.parametrize(("name", "steps", "inputs"), [("cstr", 400, {"F": 100}), ("column", 80, {"R": 1.5})])
def test_a_clean_run_needs_no_fallback(name, steps, inputs, caplog):
    caplog.set_level("INFO", "estimator")
    model = load_model(name)
    estimator = Estimator(model)
    assert {estimator.update(*sample).status for sample in simulate(model, steps, **inputs)} == {"ok"}
    assert not caplog.get_records("call")


@pytest.mark.parametrize("loss", ["least_squares", "fair"])
def test_the_update_is_within_the_innovation_squared_of_the_full_answer(loss):
    model = load_model("cstr")
    history = list(simulate(model, 12, F=100))

    def answer(method, values):
        estimator = Estimator(model, method=method, loss=loss)
        for sample in history:
            estimator.update(*sample)
        return estimator.update(None, values)

    predicted = {name: reading.predicted for name, reading in answer("advanced", {}).sensors.items()}
    distances = []
    for innovation in (0.04, 0.02, 0.01) if loss == "fair" else (2, 1, 0.5):
        values = {name: value + innovation for name, value in predicted.items()}
        advanced, full = answer("advanced", values), answer("full", values)
        assert advanced.step == "sensitivity"
        distances.append(np.linalg.norm((vector(advanced)[0] - vector(full)[0]) / vector(full)[1]))
    np.testing.assert_allclose(np.divide(distances[:-1], distances[1:]), 4, rtol=0.15)


@pytest.mark.parametrize("name", ["cstr", "column"])
def test_the_update_neither_factors_nor_solves_a_window(name, monkeypatch):
    model = load_model(name)
    *history, last = simulate(model, 13)
    estimator = Estimator(model)
    for sample in history:
        estimator.update(*sample)
    estimator.prepare()
    monkeypatch.delattr(Solver, "hold")
    monkeypatch.delattr(Solver, "solve")
    assert estimator.update(*last).status == "ok"


def test_calling_prepare_changes_no_number():
    model = load_model("cstr")
    eager, lazy = Estimator(model), Estimator(model)
    for sample in simulate(model, 20):
        eager.prepare()
        eager.prepare()
        np.testing.assert_array_equal(vector(eager.update(*sample)), vector(lazy.update(*sample)))


@pytest.mark.parametrize(
    ("settings", "error"), [({}, 5e-4), ({"elements": 4}, 2e-6), ({"collocation_points": 6}, 1e-6)]
)
def test_collocation_follows_the_published_step_response(settings, error):
    estimator = Estimator(load_model("cstr"), **settings)
    estimator.update(0, {"F": 100})
    assert estimator.update(1.2, {}).states["T_R"].value == pytest.approx(384.102082, abs=error)
    assert estimator.update(60, {}).states["T_R"].value == pytest.approx(380.672404, abs=error)


def test_a_bound_keeps_an_algebraic_on_its_own_root_through_a_titration():
    model = scalar(
        "0.1",
        state={"initial": -1.03, "initial_sd": 0.1, "process_sd": 0.001},
        sensor={"measures": "-log10(H)", "sd": 0.03},
        algebraics={"H": {"guess": 1e-3, "min": 0, "equation": "H + x / 1000 - 1e-14 / H"}},
    )
    estimator = Estimator(model)
    for excess in -1.03 + 0.1 * np.arange(20):
        ions = np.sqrt(excess**2 / 4e6 + 1e-14) - excess / 2e3
        estimate = estimator.update(None, {"y": -np.log10(ions)})
        assert (estimate.status, estimate.states["x"].value) == ("ok", pytest.approx(excess, abs=1e-5))


@pytest.mark.parametrize("method", ["advanced", "full"])
def test_a_solution_on_a_kink_is_accepted(method):
    """The cost falls towards the knot from both sides."""
    model = scalar(
        state={"initial": 0.5, "initial_sd": 0.1}, sensor={"measures": "interp(x, [0, 1, 2], [0, 1, 1.1])"}
    )
    estimator = Estimator(model, method=method, loss="least_squares")
    estimator.update(0, {"y": 2})
    estimate = estimator.update(0, {"u": 0})
    assert (estimate.status, estimate.states["x"].value) == ("ok", pytest.approx(1, abs=0.005))
