"""Build an estimator's parts from its model and settings."""

import math
from collections.abc import Sequence

from estimator.collocation.channels import Conditions
from estimator.collocation.instant import InstantModel
from estimator.collocation.marching import Marcher
from estimator.collocation.mesh import Mesher
from estimator.collocation.plant import Plant
from estimator.collocation.transcription import Transcription
from estimator.intake.reader import SampleReader
from estimator.intake.samples import SampleRows
from estimator.intake.schedule import Epoch, Schedule
from estimator.readout.error_bars import ErrorBars
from estimator.readout.forecast import Forecaster
from estimator.readout.smoother import Smoother
from estimator.sensors.health import SensorHealth
from estimator.settings import Settings, sensor_losses
from estimator.update.prediction import Predictor
from estimator.update.step import SensitivityUpdate
from estimator.window.archive import Archive
from estimator.window.formulation import Formulation
from estimator.window.horizon import MovingHorizon
from estimator.window.late import LateSamples
from estimator.window.mesh_control import MeshControl
from estimator.window.recovery.curvature import Curvature
from estimator.window.recovery.hypotheses import FilterBank
from estimator.window.recovery.jumps import JumpDetector
from estimator.window.recovery.parameter_jumps import ParameterJumps
from estimator.window.recovery.past import Past
from estimator.window.recovery.review import Recovery
from estimator.window.recovery.rivals import Rivals
from estimator.window.recovery.search import BranchSearch
from estimator.window.solver import WindowSolver
from estimator.workers import Workers
from plant_models import Model


def plant_for(model: Model, settings: Settings, epochs: Sequence[Epoch] = ()) -> Plant:
    """`epochs` are those that the estimator remembers."""
    live = [name for name in model.parameters if len({epoch.parameters.get(name) for epoch in epochs}) > 1]
    conditions = Conditions(
        settings.sample_time, settings.collocation_points, settings.parameters, live, stabilises=True
    )
    return Plant(model, settings.sensor_sd, settings.process_sd, conditions)


class Parts:
    """Only `reader`, `schedule`, `health`, `recovery` and `archive` remember anything between samples.

    All else is in the phase.
    """

    def __init__(
        self, plant: Plant, settings: Settings, workers: Workers, epochs: Sequence[Epoch] = ()
    ) -> None:
        model = plant.model
        losses = sensor_losses(model, settings)
        self.plant = plant
        self.rows = rows = SampleRows(plant)
        self.reader = SampleReader(plant, rows)
        self.schedule = schedule = Schedule(plant, rows, [*epochs] or [Epoch(-math.inf, settings.parameters)])
        self.health = health = SensorHealth(plant, losses, settings.sensors_off)

        self.transcription = Transcription(plant, settings.collocation_points)
        self.mesher = Mesher(plant, settings.sample_time, settings.sample_time / settings.elements)
        formulation = Formulation(self.transcription, rows, schedule)
        usual_stages = (settings.horizon + 1) * settings.elements
        self.solver = workers.solver(formulation.stage, settings.time_limit, usual_stages)
        marcher = Marcher(self.transcription, self.solver, self.mesher.longest, usual_stages)
        control = MeshControl(plant, rows, schedule, formulation, self.mesher, marcher)
        solver = WindowSolver(self.transcription, formulation, control, self.solver, losses, settings.horizon)
        self.window_solver = solver

        instant = InstantModel(plant)
        jumps = JumpDetector(plant, rows, solver, health)
        bank = FilterBank(plant, rows, schedule, instant, formulation, control, marcher)
        past = Past(plant, rows)
        search = BranchSearch(plant, rows, schedule, bank, solver, past)
        curvature = Curvature(plant, instant, settings.sample_time)
        rivals = Rivals(plant, bank, curvature, search, solver, past)
        self.recovery = Recovery(self.transcription, schedule, solver, health, past, jumps, search, rivals)
        self.parameter_jumps = ParameterJumps(plant, rows, solver)

        reaches_back = (
            settings.latest > settings.horizon
            or any(sensor.delay for sensor in model.sensors.values())
            or any(record.shape == "linear" for record in model.inputs.values())
        )
        self.archive = Archive(reaches_back, 1e-6 * settings.sample_time)
        self.horizon = MovingHorizon(
            self.transcription, rows, schedule, solver, self.recovery, past, self.archive, settings
        )
        self.late = LateSamples(plant, rows, schedule, self.horizon, solver, health, losses)
        self.predictor = Predictor(self.transcription, rows)
        self.sensitivity = SensitivityUpdate(plant, rows, schedule, instant, health, losses)

        self.error_bars = ErrorBars(plant, instant, schedule)
        self.smoother = Smoother(rows, self.error_bars, health)
        self.forecaster = Forecaster(
            plant, rows, self.reader, schedule, instant, bank, self.error_bars, health
        )
