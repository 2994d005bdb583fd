"""`asmhe check`."""

import logging
import sys
from collections import Counter
from collections.abc import Iterable

from estimator.diagnosis import diagnose
from plant_models import Model, load_model
from plant_models.goal import with_control
from service.commands.assignments import parse_model_assignments
from service.commands.control_check import check_control


def run(source: str, assignments: Iterable[str]) -> None:
    model = load_model(source)
    settings, control = parse_model_assignments(assignments, model.settings)
    model = with_control(model, control)
    print(f"{model.source}: {_sizes(model)}", flush=True)
    logging.getLogger("estimator").setLevel(logging.ERROR)  # A trial solve that fails becomes a finding.
    findings = diagnose(model, **settings)
    if model.control and not any(finding.severity == "error" for finding in findings):
        findings += check_control(model, settings)
    for severity, message in findings:
        stream = sys.stdout if severity == "note" else sys.stderr
        print(f"{severity}: {model.source}: {message}", file=stream, flush=True)
    counts = Counter(finding.severity for finding in findings)
    if counts["error"]:
        print(f"Stopped at {_counted(counts['error'], 'error')}: check again after the remedy.")
        sys.exit(2)
    print(f"Passed with {_counted(counts['warning'], 'warning')}." if counts["warning"] else "Passed.")


def _sizes(model: Model) -> str:
    estimated = len(model.estimated_parameters)
    sizes = {
        "state": len(model.states),
        "algebraic": len(model.algebraics),
        "input": len(model.inputs),
        "sensor": len(model.sensors),
        "parameter": len(model.parameters),
    }
    counts = ", ".join(_counted(n, noun) for noun, n in sizes.items())
    return f"{_kind(model)} with {counts} ({estimated} estimated)"


def _kind(model: Model) -> str:
    if not model.states:
        return "static model"
    if model.space.domains and not model.discrete:
        return "PDE"
    return "discrete-time model" if model.discrete else "DAE" if model.algebraics else "ODE"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
