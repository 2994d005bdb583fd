"""Accuracy under sensor faults, beside the thesis and a Kalman filter:  python -m benchmarks.accuracy"""

import argparse
from functools import cache

import numpy as np

from benchmarks.trial import Trial, squared_errors

METHODS = ("full", "advanced")  # The thesis calls them MHE and asMHE.
LOSSES = ("least_squares", "fair", "redescending")
RATIO_SEEDS = {"cstr": 10, "column": 3}
RATIO_SCENARIOS = {"cstr": ("drift", "two-drifts", "spikes"), "column": ("drift", "steps")}
TABLE_SEEDS = {"cstr": 5, "column": 1}
# B. Nicholson, PhD thesis, Carnegie Mellon, 2016: (table, scenario, horizon) -> its errors by loss and
# method.
THESIS = {
    "cstr": {
        ("3.2", "drift", 5): ((0.0597, 0.0435), (0.0053, 0.0031), (1.712e-4, 1.735e-4)),
        ("3.3, 3.4", "two-drifts", 5): ((0.1157, 0.0802), (0.0150, 0.0079), (1.641e-4, 1.677e-4)),
        ("3.4", "two-drifts", 10): ((0.1718, 0.1539), (0.0452, 0.0368), (1.599e-4, 1.604e-4)),
        ("3.4", "two-drifts", 20): ((0.1751, 0.1630), (0.0667, 0.0610), (1.632e-4, 1.648e-4)),
    },
    "column": {
        ("3.6", "drift", 10): ((23.01, 16.30), (1.012, 0.9680), (0.9191, 0.7955)),
        ("3.7", "steps", 10): ((864.4, 594.6), (2.270, 1.859), (0.9618, 0.8180)),
    },
}
ASSUMPTIONS = """\
Where our assumptions differ from the thesis':
- It gives no plant constants, inputs or priors. We hold the inputs constant and start at the steady state.
- Its Fair constant is 20 (reactor) or 6 (column). Ours is 1.4, which yields less to a bad reading.
- It smooths the redescending loss. We use the same constants without smoothing.
- Its advanced step is one linear update. Ours also reweights the readings and respects the bounds.
- It gives neither the sizes of the column's faults nor the scale of its errors, so only the ranking compares.
  Our column figure is the mean square of error / sd, with the sds of a filter that skips the bad readings.
"""

_trial = cache(Trial.named)


def print_ratios() -> None:
    print("Squared error with the built-in settings, and that of a filter told which readings are bad\n")
    _print_header("plant", "scenario", "seeds", "estimator", "filter", "ratio", "worst seed's ratio")
    for plant, seeds in RATIO_SEEDS.items():
        for scenario in RATIO_SCENARIOS[plant]:
            ours, reference = squared_errors(plant, scenario, seeds)
            ratios = (f"{ratio:.2f}" for ratio in (ours.sum() / reference.sum(), max(ours / reference)))
            _print_row(plant, scenario, seeds, f"{ours.mean():.3g}", f"{reference.mean():.3g}", *ratios)
    print()


def print_tables(plant: str) -> None:
    print(f"{plant}: squared error, mean of {TABLE_SEEDS[plant]} seed(s)\n")
    _print_header("table", "scenario", "horizon", "loss", "full", "thesis MHE", "advanced", "thesis asMHE")
    for (table, scenario, horizon), published in THESIS[plant].items():
        trials = [_trial(plant, scenario, seed) for seed in range(TABLE_SEEDS[plant])]
        for loss, theirs in zip(LOSSES, published, strict=True):
            cells = []
            for method, figure in zip(METHODS, theirs, strict=True):
                settings = {"method": method, "loss": loss, "horizon": horizon}
                ours = np.mean([trial.squared_error(trial.estimate(**settings)) for trial in trials])
                cells += [f"{ours:.3g}", f"{figure:.4g}"]
            _print_row(table, scenario, horizon, loss, *cells)
    print()


def _print_header(*titles: str) -> None:
    _print_row(*titles)
    _print_row(*["---"] * len(titles))


def _print_row(*cells: object) -> None:
    print("|", " | ".join(f"{cell!s:13}" for cell in cells), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["ratios", *THESIS], help="print the ratios, or one plant's tables")
    only = parser.parse_args().only
    if only in (None, "ratios"):
        print_ratios()
    if plants := [plant for plant in THESIS if only in (None, plant)]:
        print(ASSUMPTIONS)
        for plant in plants:
            print_tables(plant)
