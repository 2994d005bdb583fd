"""A solved window."""

from estimator.collocation.mesh import Mesh
from estimator.collocation.trajectory import Trajectory
from estimator.sensors.cost import Columns
from estimator.window.covariance import Covariances
from estimator.window.near_bounds import NearBounds
from estimator.window.window import Window
from kkt import Problem, Solution
from kkt.kernels import Floats, Integers, Matrix, Struct


class SolvedWindow(Struct):
    window: Window
    ahead: float  # the length of the newest sample's interval
    mesh: Mesh
    problem: Problem
    solution: Solution
    covariances: Covariances
    is_wide: bool  # If so, the held factor lacks the digits for an on-line step.
    # From the held KKT factor of the window as it will be when the next sample comes:
    exit_covariance: Matrix  # of the state at the end of the last interval, before its disturbance
    near_bounds: NearBounds
    columns: Columns
    exit: Integers  # a stage's variables that leave for the next
    # What steers the cycle, where Python finds it at no cost:
    length: int  # in samples
    time: float  # of the newest
    samples_since_use: int
    has_near_bounds: bool
    has_undetermined: bool

    def trajectory(self) -> Trajectory:
        return Trajectory(self.mesh.starts, self.solution.iterate)

    def node_values(self, sample: int) -> Floats:
        """A sample's x, z and y."""
        return self.solution.iterate[self.mesh.nodes.item(sample), : self.columns.y + self.columns.ny]

    def reading_jacobian(self, sample: int) -> Floats:
        """A sample's d y / d x."""
        nx = self.columns.nx
        return self.solution.sensitivities[self.mesh.nodes.item(sample), nx : nx + self.columns.ny]

    def has_reading_in_use(self, samples: int) -> bool:
        """Among so many of the newest samples."""
        return self.samples_since_use < samples
