"""Our packages have common names, and Python would take a user's own estimator.py or service.py for one."""

from importlib.util import find_spec
from pathlib import Path

PACKAGES = "estimator", "kkt", "optimal_control", "plant_models", "service"


def check() -> None:
    """Raises ImportError. It runs none of the files that it finds."""
    installed = Path(__file__).resolve().parents[1]
    for name in PACKAGES:
        spec = find_spec(name)
        if spec is None or spec.origin is None:
            continue
        found = Path(spec.origin).resolve()
        if found.parent != installed / name:
            culprit = found.parent if found.stem == "__init__" else found
            raise ImportError(
                f'{culprit} hides the package "{name}", which is a part of asmhe. '
                f"Rename it, for example to my_{culprit.name}.",
                name=name,
            )
