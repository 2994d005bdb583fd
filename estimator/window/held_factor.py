"""Factor the KKT matrix for the next sample, and do the backsolves that its update will need."""

from estimator.collocation.transcription import Transcription
from estimator.intake.samples import TIME
from estimator.sensors.cost import Columns
from estimator.window.checked_solve import Candidate
from estimator.window.near_bounds import BoundFinder, NearBounds
from estimator.window.solved import SolvedWindow
from estimator.window.square_roots import covariance_of
from estimator.window.window import Window
from kkt import Solver
from kkt.kernels import Floats, Integers, Matrix, Struct, entry


class FactorHolder(Struct):
    _horizon: int
    _columns: Columns
    _exit: Integers

    def __init__(self, transcription: Transcription, columns: Columns, solver: Solver, horizon: int) -> None:
        self._horizon = horizon
        self._columns = columns
        self._exit = transcription.stage.exit
        self._solver = solver
        self._bounds = BoundFinder(transcription, solver)

    def hold(self, window: Window, ahead: float, found: Candidate) -> SolvedWindow:
        """The solver must be at that solution. Raises SolveError."""
        oldest, stage, covariance = self._next_entry(found)
        exit_covariance = self._solver.hold(stage, covariance)
        return self._solved(window, ahead, found, exit_covariance, self._bounds.near_bounds(found, oldest))

    @entry
    def _next_entry(self, found: Candidate) -> tuple[int, int, Floats]:
        """The oldest sample that will stay, and the stage and the covariance that the factor starts from."""
        oldest = max(len(found.mesh.nodes) - self._horizon, 0)
        if found.covariances.is_wide or found.is_narrowed:
            return oldest, 0, found.problem.entry_covariance  # The next sample will wait for a solve anyway.
        return oldest, found.mesh.nodes[oldest], covariance_of(found.covariances.priors[oldest])

    @entry
    def _solved(
        self, window: Window, ahead: float, found: Candidate, exit_covariance: Matrix, near_bounds: NearBounds
    ) -> SolvedWindow:
        is_wide = found.covariances.is_wide or found.is_narrowed
        return SolvedWindow(
            window=window,
            ahead=ahead,
            mesh=found.mesh,
            problem=found.problem,
            solution=found.solution,
            covariances=found.covariances,
            is_wide=is_wide,
            exit_covariance=exit_covariance,
            near_bounds=near_bounds,
            columns=self._columns,
            exit=self._exit,
            length=len(window.samples),
            time=window.samples[-1, TIME],
            samples_since_use=found.covariances.samples_since_use,
            has_near_bounds=len(near_bounds.values) > 0,
            has_undetermined=window.undetermined.number > 0,
        )
