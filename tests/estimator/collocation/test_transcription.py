import numpy as np
import pytest

from estimator.collocation.plant import Plant
from estimator.collocation.transcription import INPUTS, LENGTH, START, Transcription
from kkt import Problem, Solver
from tests.estimator.plants import scalar


def from_one(transcription, edges, u):
    """The last x, and its estimated error in the last element. There is no objective."""
    stages = len(edges) - 1
    data = np.tile(transcription.blank_data, (stages, 1))
    data[:, START], data[:, LENGTH], data[:, INPUTS] = edges[:-1], np.diff(edges), u
    exact = np.zeros((stages, 1))
    problem = Problem(data, np.zeros(stages, bool), exact, np.ones(1), exact[:1], np.ones((1, 1, 1)))
    start = np.tile(transcription.resting_row(np.ones(2)), (stages, 1))
    solution = Solver(transcription.stage, 600).solve(problem, start)
    return solution.iterate[-1, transcription.end_values[0]], solution.exit_errors[-1, 0]


@pytest.mark.parametrize("points", [1, 2, 3])
@pytest.mark.parametrize(("collocation", "lost"), [("radau", 1), ("legendre", 0)])
def test_elements_of_different_lengths_have_the_schemes_order(points, collocation, lost):
    transcription = Transcription(Plant(scalar("u * cos(t) - x")), points, collocation)
    exact = (np.cos(1) + np.sin(1) + np.exp(-1)) / 2
    coarse, fine = (from_one(transcription, np.linspace(0, 1, count + 1) ** 1.5, 1)[0] for count in (8, 16))
    assert np.log2((coarse - exact) / (fine - exact)) == pytest.approx(2 * points - lost, abs=0.2)


@pytest.mark.parametrize("points", [2, 3])
@pytest.mark.parametrize("collocation", ["radau", "legendre"])
def test_the_estimated_error_covers_a_decaying_mode_of_any_speed(points, collocation):
    transcription = Transcription(Plant(scalar("-u * x")), points, collocation)
    for rate in 1, 3, 10, 100, 1e6:
        end, estimate = from_one(transcription, np.arange(2.0), rate)
        assert 0.9 < estimate / (end - np.exp(-rate)) < 7.5
