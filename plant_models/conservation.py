"""Find the equalities that a model's own dynamics keep, as those of a DAE that was reduced by hand do."""

import copy
from collections.abc import Mapping

import casadi
import numpy as np

from plant_models.errors import ModelError
from plant_models.model import Model
from plant_models.simulator.inputs import InputHistory
from plant_models.simulator.motion import Motion

_PROBES = 3
_REACH = 0.1  # of each state's and input's size
_ROUNDING = 1e-8  # of the terms of a rate


def with_conserved_equalities(model: Model, parameters: Mapping[str, float]) -> Model:
    """A copy that counts them as invariants, if all its nonlinear equalities of the states are kept."""
    t, x, z, u, _ = model.arguments().values()
    levels = {
        name: expression
        for name, expression in model.constraint_expressions().items()
        if model.constraints[name].equals is not None
        and casadi.depends_on(casadi.jacobian(expression, x), x)
        and not casadi.depends_on(expression, casadi.vertcat(t, z, u))
    }
    if model.discrete or not levels.keys() - model.invariants.keys():
        return model
    candidate = copy.copy(model)
    candidate.invariants = {name: f"constraints.{name}" for name in levels} | model.invariants
    slopes = model.function_of("slopes", slopes=casadi.jacobian(casadi.vertcat(*levels.values()), x))
    try:
        return candidate if _are_kept(candidate, slopes, parameters) else model
    except ModelError:  # They cannot even be met, which the estimator will say.
        return model


def _are_kept(model: Model, slopes: casadi.Function, parameters: Mapping[str, float]) -> bool:
    """At some points near the start that meet them all."""
    random = np.random.default_rng(0)
    count = len(model.states)
    motion = Motion(model, 1.0, parameters)
    defaults = InputHistory.at_defaults(model, 1.0)
    p = np.array([parameters.get(name, record.value) for name, record in model.parameters.items()])
    start = motion.start(p, defaults)
    for _ in range(_PROBES):
        moved = {
            name: record.default + _REACH * random.random() * (abs(record.default) or 1.0)
            for name, record in model.inputs.items()
        }
        inputs = defaults.given(0.0, 0.0, moved)
        x = start.x + _REACH * random.random(len(start.x)) * np.where(start.x, np.abs(start.x), 1.0)
        moment = motion.consistent(motion.projected(start._replace(x=x)), inputs)
        rates = motion.ordinary.equations(*motion.arguments(moment, inputs))[0].full()[:count, 0]
        terms = slopes(0, moment.x[:count], 0, 0, p).full() * rates
        sizes = np.abs(terms).sum(axis=1)
        if not (sizes.any() and (np.abs(terms.sum(axis=1)) <= _ROUNDING * sizes).all()):
            return False
    return True
