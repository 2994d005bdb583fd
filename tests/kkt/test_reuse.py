import numpy as np
import pytest

from kkt import Solver
from kkt.reuse import Unchanged, find_unchanged, key_length
from tests.kkt.chains import pendulum, swing


def test_a_shifted_chain_is_unchanged_up_to_its_first_new_stage():
    layout = pendulum().layout
    problem = swing(6)
    points = np.random.default_rng(0).normal(size=(8, layout.end))
    diagonal = np.zeros((6, layout.duals))
    keys = np.full((7, key_length(layout, problem)), np.nan)
    assert find_unchanged(layout, problem, points[:6], diagonal, keys).stages == 0
    assert find_unchanged(layout, problem, points[2:], diagonal, keys) == Unchanged(stages=4, shift=2)
    diagonal[1, 0] = diagonal[3, layout.interior] = 1.0
    assert find_unchanged(layout, problem, points[2:], diagonal, keys) == Unchanged(stages=3, shift=0)


@pytest.mark.parametrize("change", ["nothing", "data", "restart"])
def test_a_solver_with_a_past_gives_what_a_new_one_does(change):
    stage = pendulum()
    problem = swing(8)._replace(link_restarts=np.full((8, 2), np.nan))
    problem.link_restarts[2, 0] = 0.1
    used = Solver(stage, 600)
    solution = used.solve(problem, np.zeros((8, stage.layout.end)), "cold")
    start = used.solve(problem, solution.iterate, "linearise").iterate[[1, 2, 3, 4, 5, 6, 7, 7]]
    problem = swing(8)._replace(link_restarts=np.roll(problem.link_restarts, -1, axis=0))
    if change == "data":
        problem.data[3] = 1.0
    if change == "restart":
        problem.link_restarts[1, 0] = np.nan

    new = Solver(stage, 600)
    found, expected = (solver.solve(problem, start, "linearise") for solver in (used, new))
    np.testing.assert_allclose(found.sensitivities, expected.sensitivities, atol=1e-12)
    np.testing.assert_allclose(used.hold(0, np.eye(2)), new.hold(0, np.eye(2)), atol=1e-12)
