"""Time each plant's least-squares cycle beside warm IPOPT:  python -m benchmarks.gauntlet.speed [NAMES]

Both take the quickest of three tries. The medians are over the same evenly spaced full windows, less any on
which IPOPT fails. "apart" is the median distance between the two estimates, in sds.
"""

import logging
import sys
from time import perf_counter

import numpy as np

from benchmarks.gauntlet import Plant, load_plant, plant_names
from benchmarks.gauntlet.ipopt_mesh import TRIES, IpoptOnMesh
from benchmarks.gauntlet.truth import simulate
from benchmarks.recording import Sample, solved_windows
from estimator import Estimator
from estimator.parts import plant_for

WINDOWS = 9
KNOWN = 1e-12  # of a state's size: an sd by which no distance can be judged


def cycle_times(estimator: Estimator, samples: list[Sample]) -> np.ndarray:
    seconds = []
    for sample in samples:
        started = perf_counter()
        estimator.update(*sample)
        estimator.prepare()
        seconds.append(perf_counter() - started)
    return np.array(seconds)


def compare(plant: Plant) -> float:
    model = plant.model()
    samples = simulate(plant, 0).samples
    estimators = [Estimator(model, loss="least_squares") for _ in range(TRIES)]
    ours = np.min([cycle_times(estimator, samples) for estimator in estimators], axis=0)
    estimator = estimators[0]
    arrays = plant_for(model, estimator.settings)
    chosen = np.linspace(estimator.settings.horizon, len(samples) - 1, WINDOWS).round()
    rows = []
    for k, solved in enumerate(solved_windows(model, samples)):
        if k in chosen and (theirs := IpoptOnMesh(arrays, solved).solve()).has_succeeded:
            sds = np.sqrt(solved.covariances.variances[-1])
            apart = np.abs(theirs.states - solved.node_values(-1)[: arrays.nx]) / np.where(
                sds > KNOWN * arrays.sizes[: arrays.nx], sds, np.inf
            )
            rows.append((solved.mesh.nodes[-1], 1e3 * ours[k], 1e3 * theirs.seconds, apart.max()))
    if not rows:
        print(f"{plant.name:28} IPOPT failed on every window")
        return np.nan
    elements, cycle, ipopt, apart = np.median(rows, axis=0)
    figures = f"{len(rows):8}{elements:9.0f}{cycle:10.3f}{ipopt:10.3f}{ipopt / cycle:8.1f}{apart:8.0e}"
    print(f"{plant.name:28}{figures}{1e3 * ours.mean():10.3f}", flush=True)
    return ipopt / cycle


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(f"{'ms':28} windows elements     cycle     IPOPT   ratio   apart  our mean")
    ratios = np.array([compare(load_plant(name)) for name in sys.argv[1:] or plant_names()])
    print(f"The geometric mean of {np.isfinite(ratios).sum()} is {np.exp(np.nanmean(np.log(ratios))):.1f}.")
