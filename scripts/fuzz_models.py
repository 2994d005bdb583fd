"""Fuzz the expression parser or the model reader for a bounded time. Needs `pip install atheris`.

    python -m scripts.fuzz_models expressions --seconds 45
    python -m scripts.fuzz_models models --seconds 45

Anything but a ModelError or SettingsError is a finding, as is a hang or a use of over 3 GB. libFuzzer then
saves the input in a temporary folder, and prints its path.
"""

import argparse
import copy
import logging
import sys
import tempfile
import tomllib
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import atheris

with atheris.instrument_imports(include=["plant_models"]):
    from plant_models import ModelError, load_model
    from plant_models.expressions import COMPARISONS, FUNCTIONS

from estimator import Estimator, SettingsError

TANK = tomllib.loads("""
name = "tank"
time_unit = "s"
states.x = { initial = "k", initial_sd = 1, process_sd = 0.1, min = 0, max = 9, unit = "m" }
inputs.u = { default = 1, column = "U" }
parameters = { k = { value = 2, estimate = true, initial_sd = 1, process_sd = 0 }, c = 3 }
definitions.d = "sqrt(x)"
algebraics.z = { guess = 1, equation = "z - k * d", min = -9 }
derivatives.x = "u - z / c"
sensors.y = { measures = "x", sd = 0.1, loss = "fair", loss_constants = [1] }
estimator = { sample_time = 1, horizon = 3, elements = 1, collocation_points = 2, max_gap = 9, loss = "fair" }
""")
NUMBERS = [0, 1, -1, 2, 0.5, 99, 1000, 1e-320, 1e-160, 1e160, 1e308, -1e308, 10**400]
WORDS = [
    *"xukcdzt()[],+-*/^",
    *COMPARISONS,
    *(f"{name}(" for name in FUNCTIONS),
    *map(str, NUMBERS),
    *("pi", "if", "else", "interp(x, [0, 1], [", "])"),
]
KEYS = [*TANK, "updates", "self", "value", "min", "max", "sensor_sd", "process_sd", "sensors_off", *"xykt"]
BUILT_SHARE = 4  # One in this many accepted models also becomes an estimator, which is far slower.


def text(source: atheris.FuzzedDataProvider) -> str:
    if source.ConsumeIntInRange(0, 7) == 7:
        return source.ConsumeUnicode(40)
    return " ".join(source.PickValueInList(WORDS) for _ in range(source.ConsumeIntInRange(1, 30)))


def formula(source: atheris.FuzzedDataProvider, depth: int = 5) -> str:
    """Text that follows the grammar, to reach what lies beyond the parser."""
    forms = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "({} ^ {})", "({} < {})", "max({}, {})"]
    forms += ["({} if {} else {})", "interp({}, [0, {}], [{}, 1])", "sqrt({})", "log({})", "abs({})"]
    if not depth or not source.ConsumeIntInRange(0, 2):
        return str(source.PickValueInList([*"xukcdzt", *NUMBERS]))
    form = source.PickValueInList(forms)
    return form.format(*(formula(source, depth - 1) for _ in range(form.count("{}"))))


def value(source: atheris.FuzzedDataProvider, depth: int = 3) -> object:
    match source.ConsumeIntInRange(0, 7 if depth else 5):
        case 0 | 1:
            return source.PickValueInList(NUMBERS)
        case 2:
            return source.ConsumeFloat()
        case 3:
            return source.PickValueInList([None, True, False, *KEYS])
        case 4:
            return text(source)
        case 5:
            return formula(source)
        case 6:
            return [value(source, depth - 1) for _ in range(source.ConsumeIntInRange(0, 3))]
    count = source.ConsumeIntInRange(0, 3)
    return {source.PickValueInList(KEYS): value(source, depth - 1) for _ in range(count)}


def tables(table: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield table
    for entry in table.values():
        if isinstance(entry, dict):
            yield from tables(entry)


def fuzz_expressions(data: bytes) -> None:
    source, document = atheris.FuzzedDataProvider(data), copy.deepcopy(TANK)
    table, key = source.PickValueInList(
        [
            (document["derivatives"], "x"),
            (document["definitions"], "d"),
            (document["states"]["x"], "initial"),
            (document["algebraics"]["z"], "equation"),
            (document["sensors"]["y"], "measures"),
        ]
    )
    table[key] = text(source) if source.ConsumeBool() else formula(source)
    attempt(document, data)


def fuzz_models(data: bytes) -> None:
    source, document = atheris.FuzzedDataProvider(data), copy.deepcopy(TANK)
    if source.ConsumeBool():
        document["updates"] = document.pop("derivatives")
    for _ in range(source.ConsumeIntInRange(1, 3)):
        table = source.PickValueInList(list(tables(document)))
        key = source.PickValueInList([*table, source.PickValueInList(KEYS)])
        table[key] = value(source)
        if source.ConsumeIntInRange(0, 5) == 5:
            del table[key]
    attempt(document, data)


def attempt(document: dict[str, Any], data: bytes) -> None:
    with suppress(ModelError, SettingsError):
        model = load_model(document)
        if zlib.crc32(data) % BUILT_SHARE == 0:
            Estimator(model).close()


def main() -> None:
    targets = {"expressions": fuzz_expressions, "models": fuzz_models}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("target", choices=targets)
    parser.add_argument("--seconds", type=int, default=45)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    logging.disable()
    Estimator(load_model(TANK))  # so that compiling the solver is not taken for a hang
    warnings.simplefilter("error")
    options = {
        "max_total_time": max(1, arguments.seconds),  # 0 would mean for ever
        "seed": arguments.seed,
        "timeout": 20,
        "rss_limit_mb": 3000,
        "max_len": 256,
        "len_control": 0,
        "artifact_prefix": f"{tempfile.gettempdir()}/asmhe-",
    }
    atheris.Setup(
        [sys.argv[0], *(f"-{key}={item}" for key, item in options.items())], targets[arguments.target]
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main()
