"""`asmhe simulate`."""

import re
import sys

from plant_models import Scenario, Simulator, load_model, load_scenario
from service.client import Client
from service.commands.progress import progress
from service.errors import Refusal
from service.files.tables import SimulationTable
from service.json_text import as_json
from service.simulation import paced, simulate_samples

PLAIN_STEPS = 100
RETRY_SECONDS = 3  # Enough for a brief overload, without keeping a mistyped URL waiting.


def run(
    source: str,
    steps: int | None,
    seed: int,
    scenario_name: str | None,
    url: str | None,
    create: bool,
    forever: bool,
    interval: float,
) -> None:
    if forever and (steps or scenario_name):
        raise Refusal("--forever goes with neither --steps nor --scenario, which both have an end.")
    if create and url is None:
        raise Refusal("--create needs --post, with the URL of the estimator to create.")
    model = load_model(source)
    if scenario_name is None:
        scenario = Scenario(sys.maxsize if forever else steps or PLAIN_STEPS)
    else:
        scenario = load_scenario(scenario_name, model, seed, steps)
    samples = paced(simulate_samples(Simulator(model, seed=seed), scenario), interval)
    with progress("Simulating", None if forever else scenario.steps, prints=True) as advance:
        if url is None:
            table = SimulationTable(model, sys.stdout, marks_bad=scenario_name is not None)
            for sample, truth in samples:
                table.write(sample, truth)
                sys.stdout.flush()
                advance()
        else:
            service_url, id = _split_url(url)
            with Client(service_url, retry_for=RETRY_SECONDS) as client:
                carries_on = create and client.create(id, source).sequence > 0
                for sample, _ in samples:
                    # The plant's clock starts at 0, which is too late for an estimator that has had samples.
                    estimate = client.send(id, None if carries_on else sample.time, sample.values)
                    print(as_json(estimate), flush=True)
                    advance()


def _split_url(url: str) -> tuple[str, str]:
    if match := re.fullmatch(r"(https?://.+)/v1/estimators/([^/]+)(/samples)?/?", url):
        return match[1], match[2]
    raise Refusal(
        "--post takes the URL of an estimator, such as "
        f'http://127.0.0.1:8000/v1/estimators/reactor, but got "{url}".'
    )
