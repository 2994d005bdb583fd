"""Fit the seasons' transmission rates to 20 years of case counts."""

import argparse
import csv
from pathlib import Path

import numpy as np

from asmhe import fit, load_model

MODEL = load_model(Path(__file__).with_name("model.py"))


def read_periods(path):
    with open(path, encoding="utf-8", newline="") as file:
        return [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(file)]


def samples_of(periods):
    """Each sample has the report of the period that ends, and the inputs of the one that begins."""
    for number, (ended, begun) in enumerate(zip([None, *periods], [*periods, None], strict=True)):
        values = {}
        if ended:
            values |= {name: ended[name] for name in ("reported_cases", "reporting_fraction")}
        if begun:
            values |= {name: begun[name] for name in ("season", "births_per_day")} | {"noise": 0.0}
        counter = {f"cases_{number % 2}": {"value": 0, "sd": 0}}
        yield number * MODEL.settings["sample_time"], values, False, None, counter


def fit_periods(periods):
    return fit(MODEL, {"cases": samples_of(periods)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, help="the file cases.csv")
    found = fit_periods(read_periods(parser.parse_args().cases))
    run = found.experiments["cases"]
    betas = np.array([each.value for each in found.parameters.values()])
    print(f"objective {found.sum_of_squares:.2f}")
    print(f"S(0) {run.start['S']:.1f}, I(0) {run.start['I']:.2f}")
    print(f"RMS of the noise {np.mean(run.inputs['noise'][:-1] ** 2) ** 0.5:.3f} per day")
    print(f"RMS of the reports' errors {run.rmse['reported_cases']:.2f}")
    print(f"mean beta {betas.mean():.6f}, of {betas.round(5)}", *found.warnings, sep="\n")
