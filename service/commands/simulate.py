"""`asmhe simulate`."""

import re
import sys

import httpx
import orjson

from plant_models import Scenario, Simulator, load_model, load_scenario
from service.client import RemoteEstimator
from service.errors import Refusal
from service.files.tables import SimulationTable
from service.simulation import simulate_samples

PLAIN_STEPS = 100


def run(source: str, steps: int | None, seed: int, scenario_name: str | None, url: str | None) -> None:
    model = load_model(source)
    if scenario_name is None:
        scenario = Scenario(steps or PLAIN_STEPS)
    else:
        scenario = load_scenario(scenario_name, model, seed, steps)
    samples = simulate_samples(Simulator(model, seed=seed), scenario)
    if url is None:
        table = SimulationTable(model, sys.stdout, marks_bad=scenario_name is not None)
        for sample, truth in samples:
            table.write(sample, truth)
    else:
        with httpx.Client() as http:
            estimator = RemoteEstimator(http, _estimator_url(url))
            for sample, _ in samples:
                print(orjson.dumps(estimator.update(sample)).decode(), flush=True)


def _estimator_url(url: str) -> str:
    if match := re.fullmatch(r"(https?://.+/v1/estimators/[^/]+)(/samples)?/?", url):
        return match[1]
    raise Refusal(
        "--post takes the URL of an existing estimator, such as "
        f'http://127.0.0.1:8000/v1/estimators/reactor, but got "{url}".'
    )
