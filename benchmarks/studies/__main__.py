"""Solve the papers' studies by asmhe and by IPOPT: python -m benchmarks.studies [NAME...] [--data FOLDER]."""

import argparse
import importlib
import pkgutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from benchmarks.studies.case import Case, Outcome
from benchmarks.studies.plans import plan_case
from estimator import fit
from plant_models import load_model
from plant_models.goal import with_control

_ROW = "  {:<18}{:>17}{:>11}{:>12}{:>10}"


def main(arguments: list[str] | None = None) -> int:
    """Return 1 if asmhe failed on a case. The baseline's failures and absent data are only reported."""
    studies = dict(_studies())
    parser = argparse.ArgumentParser(prog="python -m benchmarks.studies", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all: {', '.join(studies)}")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="of public data, which some cases need")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in studies]:
        parser.error(f"there is no study {unknown[0]}. Choose from {', '.join(studies)}.")

    _warm_up()
    print(_ROW.format("solver", "value", "variables", "iterations", "seconds"))
    failures = [_run(name, studies[name], options.data) for name in options.names or studies]
    return int(any(failures))


def _studies() -> Iterator[tuple[str, Callable[[Path | None], Iterable[Case]]]]:
    """Each module here that has `cases`."""
    for found in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if not found.name.startswith("_"):
            module = importlib.import_module(f"benchmarks.studies.{found.name}")
            if hasattr(module, "cases"):
                yield found.name, module.cases


def _warm_up() -> None:
    """A small plan and a small fit load the kernels and IPOPT, so that no case pays for that."""
    model = load_model(
        {
            "states": {"x": {"initial": 1}},
            "inputs": {"u": {}},
            "parameters": {"k": {"value": 1, "estimate": True}},
            "derivatives": {"x": "u - k * x"},
            "sensors": {"x": {"measures": "x", "sd": 0.1}},
            "estimator": {"sample_time": 1},
        }
    )
    goal = {"inputs": {"u": {"min": 0, "max": 1}}, "targets": {"x": {"value": 2}}}
    case = plan_case("", None, with_control(model, goal))
    case.asmhe()
    case.ipopt()
    fit(model, {"decay": [(k, {"x": 0.5**k}) for k in range(5)]})


def _run(study: str, cases: Callable[[Path | None], Iterable[Case]], data: Path | None) -> bool:
    """Return whether asmhe or the study itself failed."""
    failures = []
    try:
        for case in cases(data):
            reference = "" if case.reference is None else f" (reference {case.reference:.10g})"
            print(f"{study}: {case.name}{reference}", flush=True)
            failures.append(_timed("asmhe", case.asmhe))
            _timed("ipopt", case.ipopt)
    except Exception as error:
        failures.append(_report(f"{study}:", error))
    return any(failures)


def _timed(side: str, solve: Callable[[], Outcome]) -> bool:
    """Return whether it failed."""
    start = time.perf_counter()
    try:
        outcome = solve()
    except Exception as error:
        return _report(f"  {side}", error)
    seconds = f"{time.perf_counter() - start:.2f}"
    solver = outcome.solver if outcome.solver.lower().startswith(side) else f"{side} by {outcome.solver}"
    row = _ROW.format(solver, f"{outcome.value:.10g}", outcome.variables, outcome.iterations, seconds)
    print(row, flush=True)
    return False


def _report(subject: str, error: Exception) -> bool:
    """Return whether it is a failure. A study says that its data are absent by FileNotFoundError."""
    is_absent = isinstance(error, FileNotFoundError)
    ending = "lacks data" if is_absent else f"failed with {type(error).__name__}"
    print(f"{subject} {ending}: {error}", flush=True)
    return not is_absent


if __name__ == "__main__":
    sys.exit(main())
