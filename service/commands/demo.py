"""`asmhe demo`."""

import signal
import sys
import time
from collections.abc import Mapping, Sequence
from functools import partial

from plant_models import Model, Scenario, Simulator, load_model
from service.api.app import create_app
from service.api.server import Server
from service.client import Client, Estimate
from service.commands.tokens import service_tokens
from service.simulation import simulate_samples

SHOWN_STATES = 3
STEPS_PER_MOVE = 20
# How far inputs move from their defaults, where the usual 2 % would hardly show.
MOVES = {"cstr": {"F": -20.0, "F_cw": 5.0}, "tclab": {"Q1": 60.0, "Q2": 40.0}}


def run(source: str, steps: int, interval: float) -> None:
    # All of the demo lives in this process and none of it is kept, so Ctrl-C need not wait for a solve.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    model = load_model(source)
    plant = Simulator(model)
    shown = _spread(list(model.states), SHOWN_STATES)
    server = Server(create_app({model.name: source}, tokens=service_tokens()), "127.0.0.1", 0)
    url = f"{server.url}/v1/estimators/demo"
    print(f"Feeding a simulated {model.name} to {url} (Ctrl-C stops)", file=sys.stderr)
    with server.in_background(), Client(server.url) as client:
        client.create("demo", model.name)
        print(_header(shown))
        for sample, truth in simulate_samples(
            plant, Scenario(steps), partial(_inputs_at, model, MOVES.get(source, {}))
        ):
            print(_row(client.send("demo", *sample), truth.states, shown), flush=True)
            time.sleep(interval)


def _inputs_at(model: Model, moves: Mapping[str, float], step: int) -> dict[str, float]:
    """The inputs take turns to leave their defaults, and then to come back."""
    inputs = {}
    for position, (name, item) in enumerate(model.inputs.items()):
        turn = (step + STEPS_PER_MOVE // 2) // STEPS_PER_MOVE - position - 1
        is_moved = turn % (2 * len(model.inputs)) < len(model.inputs)
        inputs[name] = item.default + is_moved * moves.get(name, 0.02 * item.default or 1.0)
    return inputs


def _spread(names: Sequence[str], count: int) -> Sequence[str]:
    if len(names) <= count:
        return names
    return [names[(len(names) - 1) * index // (count - 1)] for index in range(count)]


def _header(shown: Sequence[str]) -> str:
    states = "".join(f" | {name + ' true':>10} {'estimate':>10} {'sd':>7}" for name in shown)
    return f"{'time':>7}{states} | status"


def _row(estimate: Estimate, truth: Mapping[str, float], shown: Sequence[str]) -> str:
    row = f"{estimate.time:7.6g}"
    for name in shown:
        state = estimate.states[name]
        row += f" | {truth[name]:#10.5g} {state.value:#10.5g} {state.sd:7.2g}"
    return f"{row} | {estimate.status}"
