"""The samples in the horizon."""

import math
from typing import NamedTuple

from estimator.collocation.mesh import Mesh
from estimator.collocation.trajectory import Trajectory
from estimator.window.square_roots import Gaussian
from kkt.kernels import Floats, Matrix, Struct, entry

RECENT = 11  # samples, whose covariances even a long window finds afresh


class Undetermined(NamedTuple):
    """The combinations of the plant's constants that no window has determined yet."""

    number: float
    root: Matrix | None = None  # of the prior's covariance along them, once they are known


class Window(Struct):
    """Samples k - N .. k, with all else that it takes to solve them."""

    samples: Matrix  # a row for each, as in `intake.samples`
    arrival: Gaussian  # of x at k - N, from all readings before that sample
    guess: Trajectory  # where the solve starts, and the mesh that it starts on
    prediction: Gaussian  # of x, z and y at k before its readings, with the root of x alone
    origin: float  # the time of the first sample since a restart, from which a discrete model's steps count
    since: float  # when the plant last jumped or the window was last lost: none reaches further back
    may_be_wide: bool = True  # as `wide_priors` has it
    # Of the solution without sample k. It is given only while that sample is all that has changed since.
    last_objective: float = math.inf
    undetermined: Undetermined = Undetermined(math.inf)
    # A long window saves work by finding covariances afresh only at its two ends:
    #
    #     | oldest, next oldest | settled ... | the RECENT samples |
    #
    # The first two give the next arrival cost. The RECENT ones give the error bars, and start from the
    # anchor: the root of the first one's prior in the last solve. One more reading hardly changes so old a
    # linearisation.
    anchor: Matrix | None = None

    def started_anew(self, samples: Floats, arrival: Gaussian, guess: Trajectory) -> "Window":
        """Up to the same newest sample."""
        return Window(
            samples, arrival, guess, self.prediction, self.origin, self.since, undetermined=self.undetermined
        )

    @entry
    def settled_stages(self, mesh: Mesh) -> tuple[int, int]:
        """The range of those that the anchor stands in for."""
        return (0, 0) if self.anchor is None else (mesh.nodes[2], mesh.nodes[-RECENT])
