"""The public face of the controller."""

import logging
import math
import reprlib
from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import numpy as np

from estimator import SettingsError
from estimator.workers import Pool, Workers
from optimal_control.feedback import checkpoint as checkpoints
from optimal_control.feedback.checkpoint import Memory
from optimal_control.feedback.cycle import Cycle, Outcome, Prepared, Unprepared
from optimal_control.feedback.decision import Decision
from optimal_control.feedback.moves import Moves
from optimal_control.feedback.observation import Observation, Observer
from optimal_control.feedback.safety import Safety
from optimal_control.feedback.situations import Situations, Turn
from optimal_control.formulating.formulation import Formulation
from optimal_control.formulating.setting_up import check_is_model, formulate
from optimal_control.planning.history import History
from optimal_control.planning.planner import Planner
from optimal_control.reporting.plan import Plan
from optimal_control.reporting.readout import Readout
from plant_models import Model, ModelError
from plant_models.goal import with_control
from plant_models.limits import MAX_MAGNITUDE
from plant_models.suggestions import did_you_mean

log = logging.getLogger("optimal_control")

_LEAST_TIME_LIMIT = 10.0  # seconds
_OF_DISTURBANCE = 0.3  # a disturbance hides an error of this share of itself


class Controller:
    """A model predictive controller. It is synchronous, and serves one thread at a time.

    It gives a new move once in each `interval`. A move is always finite, within its bounds, and within
    `max_move` of the value in force, as far as the bounds allow.
    """

    def __init__(
        self,
        model: Model,
        /,
        *,
        workers: int | Pool = 0,
        sample_time: float | None = None,
        parameters: Mapping[str, float] | None = None,
        **control: object,
    ) -> None:
        """Other keywords override the model's [control] table. Raises ModelError or SettingsError."""
        check_is_model(model, "Controller")
        self.model = with_control(model, control)
        self._sample_time = sample_time
        self._workers = Workers(workers)
        self._build(parameters)
        self.targets = {name: aim.target.value for name, aim in self._formulation.goal.targets.items()}
        self._memory = Memory(None, None, History.constant(self._formulation.steered.default_inputs))
        self._ahead: Prepared | Unprepared | None = None

    @property
    def interval(self) -> float:
        return self._formulation.timing.interval

    def move(self, estimate: Any) -> Moves:
        """The inputs to apply now. Raises SampleError, and then changes nothing.

        A mapping of the states counts as one interval after the last call, with the last move in force.
        """
        turn, decision, past = self._memory
        if isinstance(estimate, Mapping):
            seen = self._observer.of_mapping(estimate, turn.expected if turn else self._situations.first())
        else:
            seen = self._observer.of_estimate(estimate)
        timing = self._formulation.timing
        if turn and seen.time < turn.time - timing.margin:  # The clock was turned back.
            turn = decision = self._ahead = None
        past = self._situations.past_until(seen, turn, past)
        if turn and seen.time < turn.expected.time - timing.margin:
            moves = self._safety.repeated(turn.moves, seen)
            expected = turn.expected
        else:
            moves, decision = self._decide(seen, past, decision)
            expected = self._situations.after(seen, moves)
        if moves.reason and not (turn and turn.moves.reason and moves.step in (turn.moves.step, "repeat")):
            log.warning("%s: %s", self.model.name, moves.reason)
        turn = Turn(seen.time, seen.inputs, moves, expected)
        self._memory = Memory(turn, decision, self._situations.past_with(seen, past))
        return moves

    def prepare(self) -> None:
        """Solve the next problem, from the state that the plan predicts. Without this, `move` must solve."""
        turn, decision, past = self._memory
        if turn is None or decision is None:
            return
        expected = turn.expected
        is_only_followed = decision.first_element(expected.time - self.interval, self.interval) != 0
        if is_only_followed:
            return
        past = self._situations.past_until(expected, turn, past)
        if self._ahead is None or self._ahead.situation.past != past:
            expected = expected._replace(states=self._situations.predicted_states(decision))
            predicted = self._situations.of(expected, past, decision, self.targets)
            self._ahead = self._cycle.prepare(predicted, decision)

    def plan(self) -> Plan | None:
        """The last good one, if there has been any."""
        decision = self._memory.decision
        if decision is None:
            return None
        setting, sizes, _, _, doubt = decision.basis
        return self._readout.plan(setting, decision.rows, sizes, doubt)

    def configure(
        self, *, targets: Mapping[str, float] | None = None, parameters: Mapping[str, float] | None = None
    ) -> None:
        """Change some targets' values, or replace all overrides of the known parameters.

        They count from the next interval. Raises SettingsError or ModelError, and then changes nothing.
        """
        values = self.targets | self._checked_targets({} if targets is None else targets)
        if parameters is not None and parameters != self._parameters:
            memory = checkpoints.to_plain(self._memory, self._planner)
            self._build(parameters)
            self._memory = checkpoints.from_plain(memory, self._planner)
            self._ahead = None
        if values != self.targets:
            self.targets = values
            self._ahead = None

    def checkpoint(self) -> dict[str, Any]:
        """All that `restore` needs to carry on from here, as plain data for JSON. The targets are in it."""
        header = {"version": checkpoints.VERSION, "names": self._names(), "targets": dict(self.targets)}
        return header | checkpoints.to_plain(self._memory, self._planner)

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """Carry on from a checkpoint of a controller with the same variables. Raises SettingsError."""
        if checkpoint.get("version") != checkpoints.VERSION:
            raise SettingsError(
                f"The checkpoint's version is {checkpoint.get('version')}, not {checkpoints.VERSION}. "
                "Upgrade asmhe."
            )
        if checkpoint.get("names") != self._names():
            raise SettingsError(
                f"The checkpoint's variables are not those of {self.model.source}. Use its own model."
            )
        self._memory = checkpoints.from_plain(checkpoint, self._planner)
        self.targets = self.targets | checkpoint["targets"]
        self._ahead = None

    def close(self) -> None:
        """Stop the ranks, if any."""
        self._workers.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _decide(
        self, seen: Observation, past: History, last: Decision | None
    ) -> tuple[Moves, Decision | None]:
        """Also return the last good plan."""
        if seen.doubt:
            outcome = Outcome(None, failure=seen.doubt)
        else:
            actual = self._situations.of(seen, past, last, self.targets)
            outcome = self._cycle.decide(actual, self._ahead, last)
        self._ahead = None
        if outcome.decision is None:
            return self._safety.fallback(last, seen, outcome.failure), last
        return self._safety.first_moves(outcome.decision, seen, outcome.step), outcome.decision

    def _build(self, parameters: Mapping[str, float] | None) -> None:
        model = self.model
        formulation = formulate(model, self._sample_time, parameters)
        _check_suits_a_controller(model, formulation)
        timing = formulation.timing
        steered = formulation.steered
        disturbances = np.zeros(steered.plant.nx)
        disturbances[: len(model.states)] = [state.process_sd for state in model.states.values()]
        disturbances *= math.sqrt(timing.interval / timing.sample_time)
        hidden = _OF_DISTURBANCE * disturbances[: steered.plant.moving]
        usual_seconds = max(timing.interval * model.seconds_per_unit, _LEAST_TIME_LIMIT)
        seconds = formulation.goal.options.time_limit or usual_seconds
        self._planner = Planner(formulation, self._workers, hidden)
        self._cycle = Cycle(self._planner, seconds, disturbances)
        self._readout = Readout(formulation, self._planner.simulation)
        self._observer = Observer(steered)
        self._formulation = formulation
        self._situations = Situations(formulation)
        self._safety = Safety(formulation)
        self._parameters = dict(model.settings.get("parameters", {}) if parameters is None else parameters)

    def _checked_targets(self, given: object) -> dict[str, float]:
        if not isinstance(given, Mapping):
            raise SettingsError(
                f'targets is {reprlib.repr(given)}. Give a value by name, as in {{"level": 2}}.'
            )
        values = {}
        for name, entry in given.items():
            if name not in self.targets:
                known = f" The targets are: {', '.join(self.targets) or 'none'}."
                hint = did_you_mean(str(name), self.targets) or known
                raise SettingsError(f"targets.{name} is not one of the model's.{hint}")
            value = entry["value"] if isinstance(entry, Mapping) and entry.keys() == {"value"} else entry
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not (is_number and abs(value) <= MAX_MAGNITUDE):
                raise SettingsError(f"targets.{name} is {reprlib.repr(value)}. Give a finite number.")
            values[name] = float(value)
        return values

    def _names(self) -> list[list[str]]:
        model = self.model
        tables = model.states, model.inputs, self._formulation.goal.controls, self.targets
        return [list(each) for each in tables]


def _check_suits_a_controller(model: Model, formulation: Formulation) -> None:
    if formulation.timing.stretch:
        raise ModelError(
            f"{model.source}: control.duration is free, which only optimize allows. Give a number."
        )
    for name, control in formulation.goal.controls.items():
        if control.shape != "constant":
            raise ModelError(
                f"{model.source}: control.inputs.{name} is {control.shape}, but a move holds for "
                'its interval. Use the shape "constant".'
            )
