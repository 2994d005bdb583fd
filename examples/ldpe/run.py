"""Fit the reactor to several steady data sets at once, with errors in its inputs too."""

import argparse
import math
import tomllib
from pathlib import Path

from scipy.stats import chi2

from asmhe import Simulator, fit, load_model

TEXT = Path(__file__).with_name("model.toml").read_text(encoding="utf-8")
NOMINAL = load_model(tomllib.loads(TEXT))
THERMOCOUPLES = [25, 50, 75, 100, 125, 150, 200, 300, 400, 550, 700]
THERMOCOUPLES += [735, 760, 785, 810, 835, 860, 900, 1000, 1100, 1300, 1500]
WATER_INLETS = [400, 700, 1100]  # before the outlet, where every sensor is read
# Each set's truth, as factors on nominal values. Further sets repeat these, with other noise.
SETS = [
    {},
    {"S_0": 0.5, "U_1": 0.8, "U_2": 0.8},
    {"S_0": 2, "U_3": 0.8, "U_4": 0.8},
    {"I_1": 0.7, "I_2": 1.3, "eta_1": 0.9},
    {"m_0": 1.1, "m_s": 0.8, "eta_2": 0.9},
    {"I_1": 1.3, "I_2": 0.7, "S_0": 1.5, "U_1": 1.2, "U_3": 1.2},
]
FLOWS = ["m_0", "m_s", "S_0", "I_1", "I_2"]
SHARED = ["ln_k_m", "ln_k_s", "ln_k_f", "ln_k_bb"]
GUESS = dict.fromkeys(SHARED, 0.1) | dict.fromkeys(["U_1", "U_2", "U_3", "U_4"], 800)


def reactor(values, has_exact_inputs=False):
    """The model with other values of its parameters."""
    document = tomllib.loads(TEXT)
    for name, value in values.items():
        document["parameters"][name]["value"] = value
    if has_exact_inputs:
        for entry in document["inputs"].values():
            del entry["sd"]
    return load_model(document)


def data_set(number, noise):
    factors = SETS[number % len(SETS)]
    truth = {name: each.value * factors.get(name, 1) for name, each in NOMINAL.parameters.items()}
    tube = Simulator(reactor(truth), seed=number, noise=noise)
    tube.set_inputs({f"ln_{name}": math.log(factors.get(name, 1)) for name in FLOWS})
    samples = [(0, tube.read_inputs())]
    for position in THERMOCOUPLES:
        tube.advance(position - tube.time)
        readings = tube.read()
        if position < THERMOCOUPLES[-1]:
            names = ["T", "T_J"] if position in WATER_INLETS else ["T"]
            readings = {name: readings[name] for name in names}
        samples.append((position, readings))
    return samples


def data_sets(count, noise):
    return {str(number + 1): data_set(number, noise) for number in range(count)}


def standard_errors(count, has_exact_inputs=False):
    """At the truth: of the shared parameters, and relative ones of the first set's U_1 and eta_1."""
    found = fit(reactor({}, has_exact_inputs), data_sets(count, noise=False)).parameters
    relative = [found[name].sd / found[name].value for name in ("U_1[1]", "eta_1[1]")]
    return [*(found[name].sd for name in SHARED), *relative]


def print_standard_errors():
    print(f"{'standard errors':21}", *(f"{name:>8}" for name in [*SHARED, "U_1", "eta_1"]))
    for count, has_exact_inputs in (1, False), (3, False), (6, False), (6, True):
        title = f"{count}, exact inputs" if has_exact_inputs else f"{count}"
        print(f"sets: {title:15}", *(f"{sd:8.3g}" for sd in standard_errors(count, has_exact_inputs)))


def print_noisy_fit(count, efficiency, workers):
    model = reactor(GUESS | {"eta_1": efficiency, "eta_2": efficiency})
    found = fit(model, data_sets(count, noise=True), workers=workers)
    chance = chi2.sf(found.sum_of_squares, found.degrees_of_freedom)
    print(f"{count} noisy sets: a sum of squares of {found.sum_of_squares:.1f}", end=" ")
    print(f"on {found.degrees_of_freedom} degrees of freedom, which chance exceeds in {chance:.1%} of draws")
    for name in SHARED:
        print(f"{name:8} {found.parameters[name].value:8.4f} +- {found.parameters[name].sd:.4f}, truly 0")
    for notice in [*found.undetermined, *found.warnings]:
        print(notice)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, help="only fit this many noisy sets")
    parser.add_argument("--eta", type=float, default=0.8, help="where the efficiencies start")
    parser.add_argument("--workers", type=int, default=0, help="MPI ranks for the noisy fit")
    options = parser.parse_args()
    if options.sets is None:
        print_standard_errors()
    print_noisy_fit(options.sets or len(SETS), options.eta, options.workers)
