"""From all that a model declares to an ordinary DAE of index 1."""

import copy
import logging
from typing import TYPE_CHECKING

import casadi
import numpy as np
from casadi import SX

from plant_models.errors import ModelError
from plant_models.index_reduction import Dae, Irreducible, reduce_index
from plant_models.manifold import start_of
from plant_models.space.lines import discretise

if TYPE_CHECKING:
    from plant_models.model import Model

logger = logging.getLogger(__name__)

_UNMOVED = 1e-9  # of a start's size, as is the next
_ROUNDED = 1e-3  # by which even an exact start may be off, as it is typed


def complete(model: "Model") -> bool:
    """Return whether its index had to be reduced. Raises ModelError."""
    if model.space.fields:
        model.as_declared = copy.deepcopy(model)
        discretise(model)
    _check_nothing_lacks(model)
    model.correlations.check(model.source, model.sensors)
    _check_impulses(model)
    return bool(model.algebraics) and _reduce_index(model)


def refined(model: "Model") -> "Model":
    """The same plant with twice the elements in each domain. Raises ModelError."""
    if model.as_declared is None:
        raise ModelError(f"{model.source}: was stored with its mesh. Load it from its file.")
    finer = copy.deepcopy(model.as_declared)
    finer.parameters.update(model.parameters)
    finer.space.halve_elements()
    for field in finer.space.fields.values():  # Its noise plays no part, and may be too large to correlate.
        field.spread = field.spread.model_copy(update={"correlation_length": None})
    finer.equations()
    return finer


def settle_start(model: "Model") -> None:
    """Move it on to the invariants, and say so. A start that follows a parameter still does."""
    p = np.array([record.value for record in model.parameters.values()])
    given = model.initial_state()(p).full().ravel()
    moves = start_of(model, p) - given
    changes = []
    for name, before, move in zip(model.states, given.tolist(), moves.tolist(), strict=True):
        _check_move(model, name, before, move)
        model.starts[name] += min(max(move, model.states[name].min - before), model.states[name].max - before)
        if abs(move) > _UNMOVED * max(abs(before), 1.0):
            changes.append(f"{name} from {before:.9g} to {before + move:.9g}")
    if changes:
        logger.warning(
            "%s: the start does not meet the algebraic equations that constrain the states, so it moves: %s.",
            model.source,
            ", ".join(changes[:6]) + (", ..." if changes[6:] else ""),
        )


def _check_move(model: "Model", name: str, before: float, move: float) -> None:
    record = model.states[name]
    size = max(abs(before), 1.0)
    is_inside = record.min - _UNMOVED * size <= before + move <= record.max + _UNMOVED * size
    if not is_inside or (record.initial_sd == 0 and abs(move) > _ROUNDED * size):
        raise ModelError(
            f"{model.source}: the start does not meet the algebraic equations that constrain the states. The "
            f"nearest that does has states.{name} = {before + move:.6g}, "
            f"{'though its initial_sd is 0' if is_inside else 'outside its bounds'}. Give a start that meets "
            "them, also beside any boundary condition."
        )


def _check_nothing_lacks(model: "Model") -> None:
    if not (model.sensors or model.control):
        raise ModelError(f"{model.source}: has no sensors. Declare at least one.")
    for name in model.states:
        if name not in model.rates:
            kind = "update" if model.discrete else "derivative"
            raise ModelError(f"{model.source}: states.{name} has no {kind}. Add it to {kind}s.")
    for name in model.algebraics:
        if name not in model.residuals:
            raise ModelError(f'{model.source}: algebraics.{name} has no equation. Add "equation = ...".')


def _check_impulses(model: "Model") -> None:
    """An impulse is infinite for an instant, so only a rate can take it, and only as a factor."""
    impulses = [name for name, record in model.inputs.items() if record.shape == "impulse"]
    for name in impulses:
        symbols = casadi.vertcat(model.names.symbols[name], *model.dead_times.symbols_of(name))
        others = casadi.vertcat(*model.residuals.values(), *model.readings.values())
        rates = casadi.vertcat(SX(0, 1), *model.rates.values())
        is_factor = model.discrete or not casadi.depends_on(casadi.jacobian(rates, symbols), symbols)
        if casadi.depends_on(others, symbols) or not is_factor:
            raise ModelError(
                f"{model.source}: inputs.{name} is an impulse, so it can only be a term or a factor of a "
                "rate. Take it out of algebraics, sensors, powers and functions."
            )


def _reduce_index(model: "Model") -> bool:
    """A model that cannot be reduced still loads, so that `asmhe check` can examine it."""
    t, x, z, u, _ = model.arguments().values()
    names = list(model.algebraics)
    residuals = casadi.vertcat(*(model.residuals[name] for name in names))
    model.obstacle = None
    if not casadi.jacobian_sparsity(residuals, z).is_singular():
        return False
    if model.discrete:
        model.obstacle = "In a discrete model, make each algebraic appear in an equation of its own."
        return False
    rates = casadi.vertcat(SX(0, 1), *(model.rates[name] for name in model.states))
    try:
        residuals, invariants = reduce_index(Dae(t, x, z, u, rates, residuals), model.at_start)
    except Irreducible as obstacle:
        places = ", ".join(f"algebraics.{names[row]}.equation" for row in obstacle.equations[:5])
        model.obstacle = f"{places} {obstacle}"
        return False
    model.residuals.update(zip(names, residuals.elements(), strict=True))
    _check_impulses(model)
    for row, differentiations, expression in invariants:
        name = f"{names[row]}_equation" + "_rate" * differentiations
        while name in model.constraints:
            name += "_"
        model.constraint(name, expression, equals=0.0)
        model.invariants[name] = f"algebraics.{names[row]}.equation"
    return True
