"""Where the advanced-step cycle stands. Each phase holds just what exists then.

    Prepared --update--> Answered --prepare--> Solved --> Prepared       the usual round
    Prepared --update--> Solved or Failed                                a sample that had to wait for a solve
    Failed --prepare--> Prepared or Unsolvable

`Empty` and `Unsolvable` take a sample as `Prepared` does, but from a prior with no window behind it.
"""

from typing import NamedTuple

from estimator.readout.answer import Answer
from estimator.update.step import Step
from estimator.window.horizon import Failed
from estimator.window.solved import SolvedWindow
from estimator.window.solver import Solved
from estimator.window.square_roots import Gaussian
from estimator.window.window import Window
from kkt.kernels import Floats


class Leap(NamedTuple):
    """What a new batch keeps across a gap that is too long to integrate."""

    prior: Gaussian  # as a window's `prediction`
    origin: float


class Empty(NamedTuple):
    """Before the first sample, or at a restart."""

    inputs: Floats  # in force
    fallback: str | None = None
    leap: Leap | None = None


class Prepared(NamedTuple):
    """The window is solved, and the step for the next sample is in hand."""

    solved: SolvedWindow
    step: Step
    least_sds: Floats | None  # of x and z, where the linearisation is known to hide some uncertainty
    inputs: Floats
    fallback: str | None


class Unsolvable(NamedTuple):
    """The model cannot even be carried across the newest interval."""

    window: Window
    inputs: Floats
    fallback: str | None


Ready = Empty | Prepared | Unsolvable


class Answered(NamedTuple):
    """A sample has had its answer, but is not yet in the window."""

    before: Ready
    sample: Floats
    step: Step


Outcome = Solved | Failed  # of a solve
Phase = Ready | Answered | Outcome
WithSolution = Prepared | Solved


def samples_in(phase: Ready | Outcome) -> int:
    if isinstance(phase, Empty):
        return 0
    return phase.solved.length if isinstance(phase, WithSolution) else len(phase.window.samples)


class Turn(NamedTuple):
    phase: Phase
    answer: Answer
