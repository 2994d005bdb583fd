"""Legendre's points, a mesh that is kept as given, and the choice of solver."""

import numpy as np
import pytest
from pytest import approx

from kkt import BY_IPOPT, SolveError, Solver
from optimal_control import Controller, PlanError, optimize
from plant_models import load_model
from tests.optimal_control import problems
from tests.optimal_control.oracles import ipopt_objective
from tests.optimal_control.problems import PUBLISHED, problem
from tests.optimal_control.test_optimize import plan_of

DRAINED_TANK = problem(
    {"level": {"initial": 1, "max": 1.6}},
    {"level": "u - outflow"},
    {"u": {"min": 0, "max": 3, "guess": 1}},
    horizon=6,
    duration=3,
    running_cost="(outflow - 2)^2 + 0.1 * u^2",
    final_cost="outflow",
    limits={"load": {"expression": "outflow + u / 10 - t / 10", "max": 1.35}},
) | {"algebraics": {"outflow": {"equation": "outflow^3 + outflow - 2 * level - u / 5", "guess": 1}}}


def lagging(rate):
    """A fast state that starts far from where it settles."""
    return problem(
        {"fast": 1, "slow": 0},
        {"fast": f"{rate} * (u - fast)", "slow": "fast - slow"},
        {"u": {"min": -1, "max": 0.5}},
        horizon=4,
        running_cost="u^2",
        final_cost="(fast - 0.3)^2 - slow",
    )


@pytest.mark.parametrize("name", ["van-der-pol", "particle-steering", "tank"])
def test_legendres_points_against_ipopt(name):
    document = DRAINED_TANK if name == "tank" else PUBLISHED[name][0]
    control = document["control"] | {"collocation": "legendre", "horizon": 8, "refine": False}
    document = document | {"control": control}
    assert plan_of(document).objective == approx(ipopt_objective(load_model(document)), rel=1e-7)


@pytest.mark.parametrize("shape", ["linear", "free"])
def test_a_shaped_control_on_legendres_points(shape):
    plan = plan_of(problems.bryson_denham(6, shape), collocation="legendre")
    early = plan.times <= 1 / 3 + 1e-9
    assert plan.objective == approx(4, rel=1e-6)
    assert plan.times[::4] == approx(np.linspace(0, 1, 7))
    assert plan.inputs["u"][early] == approx(-6 * (1 - 3 * plan.times[early]), abs=1e-2)


@pytest.mark.parametrize(("bound", "limits"), [({"max": 1}, {}), ({}, {"x": {"max": 1}})])
def test_a_limit_holds_at_an_end_that_is_no_point(bound, limits):
    document = problem({"x": {"initial": 0} | bound}, {"x": "u"}, {"u": {}}, final_cost="-x", limits=limits)
    assert plan_of(document, horizon=1, collocation="legendre").objective == approx(-1, abs=1e-6)


def test_limits_that_conflict_only_at_an_end_are_named():
    limits = {"x": {"max": 1}, "far": {"expression": "x", "min": 1.01, "at": "end"}}
    document = problem({"x": 0}, {"x": "u"}, {"u": {}}, horizon=2, running_cost="u^2", limits=limits)
    with pytest.raises(PlanError) as failure:
        optimize(load_model(document), collocation="legendre")
    assert set(failure.value.conflicts) == {"control.limits.x", "control.limits.far"}


def test_soft_limits_and_equalities_on_legendres_points():
    limits = {"x": {"max": 0, "soft_scale": 1}, "path": {"expression": "u - exp(t)", "equals": 0}}
    document = problem({"x": 0}, {"x": "u"}, {"u": {"shape": "free"}}, horizon=4, limits=limits)
    mean_squares = np.e**2 / 2 - 2 * np.e + 2.5
    assert plan_of(document, collocation="legendre").objective == approx(4 * mean_squares, rel=1e-5)


@pytest.mark.parametrize("points", [2, 3])
def test_legendres_points_resolve_a_fast_mode_or_say_that_they_cannot(points):
    keywords = {"collocation": "legendre", "collocation_points": points}
    exact = plan_of(lagging(100), tolerance=1e-6).objective
    assert plan_of(lagging(100), **keywords).objective == approx(exact, abs=1e-3)
    plan = optimize(load_model(lagging(1e8)), **keywords)
    assert plan.status == "degraded" and "enough for fast" in plan.reason and '"radau"' in plan.reason


def test_the_mesh_reaches_a_mode_that_is_thousands_of_times_faster_than_an_interval():
    assert plan_of(lagging(3e4), tolerance=1e-5).simulation_error < 1e-4


@pytest.mark.parametrize("keywords", [{"collocation": "legendre"}, {"solver": "ipopt"}])
def test_a_controller_takes_the_same_keys(keywords):
    model = load_model(DRAINED_TANK)
    controller = Controller(model, **keywords)
    moves = controller.move({"level": 1.0})
    assert moves["u"] == approx(optimize(model, **keywords).inputs["u"][0], abs=1e-4)
    controller.prepare()
    moves = controller.move({"level": controller.plan().states["level"][1] + 1e-3})
    assert (moves.status, moves.step) == ("ok", "sensitivity")


def test_a_given_mesh_is_judged_by_the_simulation():
    assert plan_of(lagging(100)).elements > 4
    plan = plan_of(lagging(3000), refine=False)
    assert plan.elements == 4 and "kept as given" in plan.warnings[0]
    plan = optimize(load_model(lagging(100)), refine=False)
    assert (plan.elements, plan.status) == (4, "degraded") and "a simulation differs" in plan.reason


def test_small_errors_that_add_up_on_a_given_mesh_are_not_blamed_on_the_plant():
    document = problem({"x": 1, "v": 0}, {"x": "v", "v": "u - x"}, {"u": {}}, running_cost="u^2")
    plan = optimize(load_model(document), duration=20, horizon=200, collocation_points=1, refine=False)
    assert plan.status == "degraded" and "a simulation differs" in plan.reason


def test_a_given_mesh_that_misses_the_running_cost_is_degraded():
    document = problem({"x": 0}, {"x": "u"}, {"u": {}}, running_cost="u^2 + sin(9 * t)^2", horizon=1)
    plan = optimize(load_model(document), refine=False)
    assert plan.status == "degraded" and "control.running_cost" in plan.reason


def test_ipopt_is_no_fallback_if_it_is_chosen(monkeypatch):
    ours = plan_of(DRAINED_TANK)
    solve = Solver.solve
    strategies = set()

    def noting(solver, problem, start, strategy):
        strategies.add(strategy)
        return solve(solver, problem, start, strategy)

    monkeypatch.setattr(Solver, "solve", noting)
    theirs = plan_of(DRAINED_TANK, solver="ipopt")
    assert strategies <= {*BY_IPOPT, "linearise"}
    assert theirs.objective == approx(ours.objective, rel=1e-7)
    assert (ours.to_dict()["solver"], theirs.to_dict()["solver"]) == ("asmhe", "ipopt")
    assert theirs.variables == ours.variables > 6 * ours.elements and theirs.iterations > 5


def test_ipopts_solution_is_not_pushed_off_a_bound_that_is_near():
    plan = plan_of(problems.goddard(100), solver="ipopt")
    assert plan.elements == 100 and plan.simulation_error < 1e-4


def test_the_iterations_of_failed_solves_count(monkeypatch):
    solve = Solver.solve

    def fail_if_cold(self, problem, start, strategy):
        if strategy == "cold":
            raise SolveError("it gave up", iterations=1000)
        return solve(self, problem, start, strategy)

    monkeypatch.setattr(Solver, "solve", fail_if_cold)
    plan = optimize(load_model(DRAINED_TANK))
    assert (plan.status, plan.solver) == ("degraded", "ipopt") and plan.iterations > 1000
