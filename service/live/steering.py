"""The controller of one estimator."""

import logging
from collections.abc import Mapping
from typing import Any

import orjson

from estimator import Estimate, Estimator, SettingsError
from estimator.settings import Settings
from estimator.workers import Pool
from optimal_control import Controller, Moves, Plan
from plant_models import ModelError
from plant_models.goal import read_goal
from service.json_text import as_json

logger = logging.getLogger(__name__)


class Steering:
    """Gives moves for every estimate. A fault in the controller is reported with them, and never raised."""

    def __init__(self, id: str, estimator: Estimator, pool: Pool | None) -> None:
        """For the model's [control] table. Raises ModelError or SettingsError."""
        self._id = id
        self._model = estimator.model
        self._pool = pool
        self._settings = estimator.settings
        self._controller = self._build(estimator.settings)
        self._controls = read_goal(self._model).controls
        self._blank = self._controller.checkpoint()
        self._is_prepared = False
        self._faults: list[str] = []  # since the last moves
        self._is_failing = False

    @property
    def targets(self) -> dict[str, float]:
        return dict(self._controller.targets)

    def table(self) -> dict[str, Any]:
        """The [control] table as plain data, with the targets' values as they are now."""
        table = orjson.loads(as_json(self._model.control))
        values = self._controller.targets
        targets = {name: {**table["targets"][name], "value": value} for name, value in values.items()}
        return {**table, "targets": targets}

    def move(self, estimate: Estimate) -> Moves:
        """Call it once for each new estimate."""
        self.prepare()  # Always, or a move would depend on how soon its sample came.
        self._is_prepared = False
        try:
            moves = self._controller.move(estimate)
        except Exception as error:
            fault = self._note("find a move", error)
            self._forget()
            moves = Moves(self._held(estimate), "hold", f"{fault} The inputs hold.")
        faults = self._faults
        self._faults = []
        self._is_failing = bool(faults)
        return Moves(moves, moves.step, moves.reason, (*moves.warnings, *faults))

    def prepare(self) -> None:
        if self._is_prepared:
            return
        self._is_prepared = True
        try:
            self._controller.prepare()
        except Exception as error:
            self._note("work ahead", error)

    def plan(self) -> Plan | None:
        return self._controller.plan()

    def set_targets(self, targets: Mapping[str, Any]) -> None:
        """Raises SettingsError, and then changes nothing."""
        self._controller.configure(targets=targets)
        self._is_prepared = False

    def follow(self, settings: Settings) -> None:
        """Take up the estimator's new settings. Raises SettingsError."""
        try:
            if settings.sample_time == self._settings.sample_time:
                self._controller.configure(parameters=settings.parameters)
            else:
                self._replace(self._build(settings))
        except ModelError as error:
            raise SettingsError(f"These settings do not suit the controller. {error}") from error
        self._settings = settings
        self._is_prepared = False

    def checkpoint(self) -> dict[str, Any]:
        """The targets are kept apart, so that they outlive a memory that cannot be written or read."""
        try:
            memory = self._controller.checkpoint()
        except Exception as error:
            self._note("save its plan", error)
            memory = self._blank
        return {"targets": self._controller.targets, "memory": memory}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        try:
            self._controller.restore(checkpoint["memory"])
        except Exception as error:
            self._note("restore its plan", error)
        self.set_targets(checkpoint["targets"])

    def close(self) -> None:
        self._controller.close()

    def _build(self, settings: Settings) -> Controller:
        return Controller(
            self._model,
            workers=self._pool or 0,
            sample_time=settings.sample_time,
            parameters=settings.parameters,
        )

    def _replace(self, controller: Controller) -> None:
        checkpoint = self.checkpoint()
        self.close()
        self._controller = controller
        self.restore(checkpoint)

    def _forget(self) -> None:
        """Its memory may be the cause of a fault, which would then never pass."""
        targets = self._controller.targets
        self.restore({"targets": targets, "memory": self._blank})

    def _held(self, estimate: Estimate) -> dict[str, float]:
        inputs = estimate.inputs
        return {name: min(max(inputs[name], each.min), each.max) for name, each in self._controls.items()}

    def _note(self, work: str, error: Exception) -> str:
        """Only the first of a run of faults is logged, so that a lasting one cannot fill a disk."""
        if not self._is_failing:
            logger.error('The controller of estimator "%s" failed to %s.', self._id, work, exc_info=error)
        self._is_failing = True
        fault = (
            f"The controller failed to {work} ({type(error).__name__}). The service's log has the details."
        )
        if fault not in self._faults:
            self._faults.append(fault)
        return fault
