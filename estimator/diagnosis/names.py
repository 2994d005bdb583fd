"""Names that are declared and never used. The undefined ones stop a model from loading at all."""

from collections.abc import Iterator

import casadi

from estimator.diagnosis.findings import Finding
from plant_models import Model


def check_names(model: Model) -> Iterator[Finding]:
    places = [f"inputs.{name}" for name in model.inputs] + [f"parameters.{name}" for name in model.parameters]
    t, x, z, u, p = model.equations().sx_in()
    everything = casadi.vertcat(*model.equations()(t, x, z, u, p), model.initial_state()(p))
    used = {symbol.element_hash() for symbol in casadi.symvar(everything)}
    symbols = casadi.vertcat(u, p).elements()
    unused = [place for place, s in zip(places, symbols, strict=True) if s.element_hash() not in used]
    for place in unused + [f"definitions.{name}" for name in model.unused_definitions]:
        yield Finding("warning", f"{place} is not used by any equation or sensor. Use it, or remove it.")
