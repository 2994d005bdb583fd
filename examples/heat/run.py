"""Simulate the rod under each scheme, and then estimate it from three thermocouples."""

import tomllib
from pathlib import Path

import numpy as np

from asmhe import Estimator, Simulator, load_model

ROD = tomllib.loads(Path(__file__).with_name("rod.toml").read_text(encoding="utf-8"))
DIFFUSIVITY = 1 / np.pi**2
SCHEMES = [
    *({"elements": count} for count in (25, 50, 100)),
    *({"elements": count, "ends": "one_sided"} for count in (25, 50)),
    *({"elements": count, "scheme": "legendre"} for count in (5, 10)),
]


def exact(x, t):
    return np.exp(-t) * np.sin(np.pi * x)


def simulate(domain):
    """Return u(0.4, 2), u(1, 2), and the largest error at any node on the way."""
    probes = {"middle": {"measures": "at(u, 0.4)"}, "end": {"measures": "at(u, 1)"}}
    profile = {"u_": "u", "x_": "x"}
    model = load_model(ROD | {"domains": {"x": domain}, "sensors": probes, "outputs": profile})
    rod = Simulator(model, sample_time=0.1, noise=False)
    error = 0.0
    for _ in range(20):
        rod.advance()
        u, x = np.reshape([*rod.outputs.values()], (2, -1))
        error = max(error, np.abs(u - exact(x, rod.time)).max())
    return *rod.read().values(), error


def estimate(seed, samples=100):
    """From the exact solution with noise, a flat start, and 1.4 times the diffusivity.

    Return the last estimate, and every estimate's errors in sds: of the 25 nodes, and of the diffusivity.
    """
    states = {"u": ROD["states"]["u"] | {"initial": 0.6, "initial_sd": 0.4}}
    parameters = {"diffusivity": ROD["parameters"]["diffusivity"] | {"value": 1.4 * DIFFUSIVITY}}
    random = np.random.default_rng(seed)
    errors = []
    with Estimator(load_model(ROD | {"states": states, "parameters": parameters})) as estimator:
        for time in 0.02 * np.arange(samples):
            readings = exact(np.array([0.2, 0.4, 0.8]), time) + random.normal(0, 0.01, 3)
            found = estimator.update(time, dict(zip(ROD["sensors"], readings, strict=True)))
            values, sds = np.transpose(
                [(v.value, v.sd) for v in (*found.states.values(), *found.parameters.values())]
            )
            errors.append((values - [*exact(np.arange(1, 26) / 25, time), DIFFUSIVITY]) / sds)
    return found, np.array(errors)


if __name__ == "__main__":
    print(f"{'domain':44}{'u(0.4, 2)':>12}{'u(1, 2)':>13}{'error':>10}")
    for domain in SCHEMES:
        print("{!s:44}{:12.8f}{:13.8f}{:10.2e}".format(domain, *simulate(domain)))
    found, errors = estimate(seed=0)
    diffusivity = found.parameters["diffusivity"]
    print(f"\ndiffusivity {diffusivity.value:.4f} +- {diffusivity.sd:.4f}, truly {DIFFUSIVITY:.4f}")
    profile = errors[:, :-1]
    print(f"profile's error {np.sqrt(np.mean(profile**2)):.2f} sd RMS, {abs(profile).max():.1f} at most")
