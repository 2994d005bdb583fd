"""After each solve, look for a better answer than any warm start would find."""

import dataclasses
from typing import NamedTuple

import numpy as np

from estimator.collocation.instant import Linearisation
from estimator.collocation.transcription import Transcription
from estimator.intake.samples import TIME
from estimator.intake.schedule import Schedule
from estimator.sensors.health import SensorHealth
from estimator.window.recovery.escape import BoundEscape
from estimator.window.recovery.hypotheses import Hypothesis
from estimator.window.recovery.jumps import JumpDetector
from estimator.window.recovery.past import Past
from estimator.window.recovery.rewinding import window_until
from estimator.window.recovery.rivals import Reach, Rivals
from estimator.window.recovery.search import BranchSearch
from estimator.window.solved import SolvedWindow
from estimator.window.solver import WindowSolver, log
from estimator.window.window import Window
from kkt.kernels import Floats

_LONGEST_JUMP_PAUSE = 40  # samples
_LONGEST_SEARCH_PAUSE = 320


@dataclasses.dataclass
class _BackOff:
    """While a suspicion lasts and the remedy fails, it is tried less and less often."""

    longest: int
    wait: int = 0
    pause: int = 1

    def is_due(self, is_suspected: bool) -> bool:
        if not is_suspected:
            self.wait = 0
            self.pause = 1
            return False
        if self.wait:
            self.wait -= 1
            return False
        self.wait = self.pause
        self.pause = min(2 * self.pause, self.longest)
        return True


class RecoveryMemory(NamedTuple):
    past: Floats
    counters: list[int]
    rivals: Floats
    bends: Floats  # the time of the last spread along one, and then whether each variable has had one


class Recovery:
    def __init__(
        self,
        transcription: Transcription,
        schedule: Schedule,
        solver: WindowSolver,
        health: SensorHealth,
        past: Past,
        jumps: JumpDetector,
        search: BranchSearch,
        rivals: Rivals,
    ) -> None:
        self._transcription = transcription
        self._plant = plant = transcription.plant
        self._schedule = schedule
        self._escape = BoundEscape(plant, solver)
        self._health = health
        self._past = past
        self._jumps = jumps
        self._search = search
        self._rivals = rivals
        self._has_branches = bool(plant.is_nonlinear.any())
        self._jump_tests = _BackOff(_LONGEST_JUMP_PAUSE)
        self._searches = _BackOff(_LONGEST_SEARCH_PAUSE)

    def review(self, solved: SolvedWindow) -> SolvedWindow:
        name = self._plant.model.name
        solved = self._escape.better_of(solved)

        solved = self.heed_rivals(solved)
        is_doubtful = self._has_branches and self._health.raises_doubt(self._search.is_early(solved))
        if self._searches.is_due(is_doubtful) and (find := self._search.run(solved)):
            log.warning("%s: another start explains the readings better, so the estimate moves to it.", name)
            self._rivals.step_down(solved, find.hypothesis, [])
            self._health.clear_evidence()
            return find.solved

        if self._jump_tests.is_due(self._jumps.is_suspected()) and (
            found := self._jumps.follow(solved, self._past.samples(solved))
        ):
            log.warning("%s: the rejected readings agree with the model, so the plant jumped.", name)
            self.forget()
            return found
        return solved

    def heed_rivals(self, solved: SolvedWindow) -> SolvedWindow:
        self._rivals.follow(solved)
        found = self._rivals.take_over(solved)
        if found is None:
            return solved
        log.info(
            "%s: a rival branch explains the readings better, so the estimate moves to it.",
            self._plant.model.name,
        )
        self._health.clear_evidence()
        return found

    def after_late_sample(self, solved: SolvedWindow, is_surprising: bool, has_counted: bool) -> SolvedWindow:
        """The rivals cannot take it in, but a reading that surprises the estimate may suit one of them."""
        if is_surprising and self._rivals.running and (find := self._search.run(solved)):
            log.info(
                "%s: a late reading favours another branch, so the estimate moves to it.",
                self._plant.model.name,
            )
            self._rivals.running = []
            self._health.clear_evidence()
            return find.solved
        if has_counted:
            self._rivals.retire(solved)
        return solved

    def rivals_reach(self, solved: SolvedWindow, model: Linearisation) -> Reach | None:
        return self._rivals.look_ahead(solved, model)

    def window_until(self, time: float, window: Window) -> Window | None:
        return window_until(time, window, self._past, self._transcription, self._schedule)

    def rewind(self, solved: SolvedWindow | None) -> None:
        """Drop all that came after this window."""
        self._rivals.running = []
        self._health.clear_evidence()
        if solved is not None:
            self._past.drop_from(solved.window.samples.item(0, TIME))

    def forget(self) -> None:
        self._past.clear()
        self._rivals.running = []
        self._health.clear_evidence()

    def memory(self) -> RecoveryMemory:
        counters = [self._jump_tests.wait, self._jump_tests.pause, self._searches.wait, self._searches.pause]
        rivals = np.array([rival.to_row() for rival in self._rivals.running])
        bends = np.r_[self._rivals.spread_at, self._rivals.is_bent]
        return RecoveryMemory(self._past.rows(), counters, rivals, bends)

    def recall(self, memory: RecoveryMemory) -> None:
        self._past.replace(memory.past)
        self._rivals.running = [Hypothesis.from_row(row, self._plant.nx) for row in memory.rivals]
        self._rivals.spread_at = memory.bends.item(0)
        self._rivals.is_bent = memory.bends[1:] > 0
        self._jump_tests = _BackOff(_LONGEST_JUMP_PAUSE, *memory.counters[:2])
        self._searches = _BackOff(_LONGEST_SEARCH_PAUSE, *memory.counters[2:])
