"""The long checks of the Tennessee Eastman study: python -m benchmarks.eastman [CHECK...] [--data FOLDER]."""

import argparse
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from benchmarks.eastman.closed_loop import closed_loop_report
from benchmarks.eastman.pi_control import Run, Table, simulate
from benchmarks.eastman.scores import estimation_report, likeness_report
from estimator import Estimator
from plant_models import Model, load_model

_CHECKS = "logs", "likeness", "faults", "control"
_LOGGED_FAULTS = 0, 1, 4
_OTHER_FAULTS = 2, 5


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.eastman", description=__doc__)
    parser.add_argument("checks", nargs="*", metavar="CHECK", help=f"by default all: {', '.join(_CHECKS)}")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="has the logs, in tennessee_eastman/")
    parser.add_argument("--seeds", type=int, default=3, help="of each simulation")
    options = parser.parse_args()
    checks = set(options.checks or _CHECKS)
    if unknown := checks.difference(_CHECKS):
        parser.error(f"there is no check {unknown.pop()}. Choose from {', '.join(_CHECKS)}.")
    if checks & {"logs", "likeness"} and options.data is None:
        parser.error("the checks logs and likeness need --data.")

    model = load_model("tennessee_eastman")
    if "logs" in checks:
        for fault in _LOGGED_FAULTS:
            _replay(f"fault {fault}, public log", model, fault, _public_run(options.data, fault))
    if "likeness" in checks:
        for fault in _LOGGED_FAULTS:
            report = likeness_report(
                simulate(model, fault, seed=fault).log, _public_run(options.data, fault).log
            )
            _show(f"fault {fault}, simulated beside the public log", [report])
    if "faults" in checks:
        for fault in _OTHER_FAULTS:
            for seed in range(10 * fault, 10 * fault + options.seeds):
                _replay(f"fault {fault}, seed {seed}", model, fault, simulate(model, fault, seed))
    if "control" in checks:
        for seed in range(options.seeds):
            _show(f"pressure change, seed {seed}", closed_loop_report(seed))


def _replay(title: str, model: Model, fault: int, run: Run) -> None:
    rows = [dict(zip(run.log, row, strict=True)) for row in np.transpose(list(run.log.values())).tolist()]
    started = time.process_time()
    with Estimator(model) as estimator:
        estimates = [estimator.update(row.pop("t"), row) for row in rows]
    seconds = time.process_time() - started
    _show(f"{title}: {seconds:.0f} s of CPU", estimation_report(model, fault, run, estimates))


def _public_run(data: Path, fault: int) -> Run:
    """The log with no fault has no file of true states."""
    folder = data / "tennessee_eastman"
    truth = _read(folder / f"d{fault:02}_te_truth.csv") if fault else {}
    return Run(_read(folder / f"d{fault:02}_te.csv"), truth)


def _read(path: Path) -> Table:
    table = np.genfromtxt(path, delimiter=",", names=True)
    return {name: table[name] for name in table.dtype.names or ()}


def _show(title: str, lines: Iterable[str]) -> None:
    print(title, *lines, sep="\n  ", flush=True)


if __name__ == "__main__":
    main()
