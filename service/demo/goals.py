"""What the demo's controller aims for."""

from typing import Any

from plant_models import Model
from plant_models.built_in.tennessee_eastman.base_case import VALVES
from plant_models.goal import read_goal, with_control
from service.errors import Refusal

STEPS_PER_TARGET = 60
TARGET_STEP = 8  # in the target's scales

# The built-in models have no [control] tables, so that a user's own never inherits one.
_TABLES: dict[str, dict[str, Any]] = {
    "cstr": {
        "horizon": 20,
        "inputs": {
            "F": {"min": 60, "max": 180, "max_move": 5, "move_scale": 5},
            "F_cw": {"min": 10, "max": 60, "max_move": 3, "move_scale": 2},
        },
        "targets": {
            "temperature": {"expression": "T_R", "value": 384, "scale": 0.5},
            "concentration": {"expression": "C_A", "value": 0.021, "scale": 0.001},
        },
        "limits": {"hot": {"expression": "T_R", "max": 392, "soft_scale": 0.05}},
    },
    "tclab": {
        "horizon": 20,
        "interval": 5,
        "inputs": {"Q1": {"min": 0, "max": 100, "max_move": 20, "move_scale": 20}},
        "targets": {"temperature": {"expression": "Ts1", "value": 40, "scale": 0.5}},
    },
    "column": {
        "horizon": 10,
        "interval": 300,
        "inputs": {
            "R": {"min": 0.8, "max": 3, "max_move": 0.2, "move_scale": 0.05},
            "Q_R": {"min": 1.4e6, "max": 2.4e6, "max_move": 1e5, "move_scale": 3e4},
        },
        "targets": {
            "top": {"expression": "x_41", "value": 0.99, "scale": 0.002},
            "bottom": {"expression": "x_0", "value": 0.01, "scale": 0.002},
        },
    },
    "tennessee_eastman": {
        "horizon": 12,
        "interval": 0.15,
        "inputs": {
            f"u_{name}": {"move_scale": 2} for name in VALVES if name not in ("recycle", "steam", "agitator")
        },
        "targets": {
            "reactor_pressure": {"value": 2705, "scale": 7.5},
            "reactor_temperature": {"value": 120.4, "scale": 1},
            "production": {"value": 14228, "scale": 100},
            "G_share": {"value": 50, "scale": 0.5},
            "feed_A": {"value": 32.188, "scale": 1},
            "purge_B": {"value": 13.823, "scale": 0.2},
            "reactor_level": {"value": 75, "scale": 5},
            "separator_level": {"value": 50, "scale": 5},
            "stripper_level": {"value": 50, "scale": 5},
        },
    },
}


class DemoGoal:
    """`table` goes over the model's own."""

    def __init__(self, model: Model) -> None:
        if not model.control and model.source not in _TABLES:
            raise Refusal(f"{model.source}: has no [control] table. Add one, or leave --closed-loop off.")
        self.table = {} if model.control else _TABLES[model.source]
        goal = read_goal(with_control(model, self.table))
        self.controls = list(goal.controls)
        self._targets = {name: aim.target for name, aim in goal.targets.items()}

    def targets_at(self, step: int) -> dict[str, float]:
        """Only the first target, which steps down and back in turn."""
        is_down = step // STEPS_PER_TARGET % 2
        first = list(self._targets.items())[:1]
        return {name: target.value - is_down * TARGET_STEP * target.scale for name, target in first}
