"""Refuse a scheme or a set of conditions that cannot determine its fields."""

from collections.abc import Callable, Sequence

import casadi
import numpy as np
from casadi import SX
from numpy.typing import NDArray

from plant_models.errors import ModelError
from plant_models.space.domain import Domain
from plant_models.space.fields import Field
from plant_models.space.records import SIDES, Side

UPSTREAM: dict[str, Side] = {"backward": "left", "forward": "right"}
_STILL = 1e-9  # of the fastest wave's speed


def check_structure(source: str, domain: Domain, fields: Sequence[Field]) -> None:
    place = f"{source}: domains.{domain.name}"
    for field in fields:
        _check_conditions_of(field)
    _check_scheme(place, domain, fields)
    needed = _order_of_system(domain, fields)
    given = sum(len(field.conditions) for field in fields)
    if given < needed:
        raise ModelError(
            f"{place} needs {needed} boundary condition(s), and its fields have {given}, so they are "
            'undetermined. Give "left" or "right" where a flow enters, and both for a second derivative.'
        )
    if given > needed:
        raise ModelError(
            f"{place} takes {needed} boundary condition(s), and its fields have {given}. Remove one: a first "
            "derivative takes one, where the flow enters, and a field that is not differentiated takes none."
        )


def _check_conditions_of(field: Field) -> None:
    domain = field.domain
    if domain.orders(field.equation).get(field.name) == 2 and len(field.sides) < 2:
        lacking = " and ".join(f'"{side}"' for side in SIDES if side not in field.sides)
        raise ModelError(
            f"{field.place} has a second derivative, which leaves it undetermined without a condition at "
            "each "
            f'end. Add {lacking}, such as "diff({field.name}, {domain.name})" for a closed end.'
        )
    for side, condition in field.conditions.items():
        if domain.order(condition) > 1:
            raise ModelError(f"{field.place}.{side} has a second derivative. Use values and slopes there.")
        if not domain.orders(condition) or condition.is_op(casadi.OP_EQ):
            raise ModelError(
                f"{field.place}.{side} must be an expression of a field, which is kept at 0. For a given "
                f'value write "{field.name} - value".'
            )
    upstream = UPSTREAM.get(field.lean)
    is_misplaced = upstream and field.sides and upstream not in field.sides
    if is_misplaced and field.is_state and domain.derivatives(field.equation, 1):
        raise ModelError(
            f"{field.place} has its condition on the {field.sides[0]}, but {field.lean} differences take "
            "their "
            f"values from the {upstream}, where nothing determines them. Give it "
            f'scheme = "{"forward" if upstream == "left" else "backward"}", or move the condition.'
        )


def _check_scheme(place: str, domain: Domain, fields: Sequence[Field]) -> None:
    extent = domain.extent
    curved = [field for field in fields if domain.order(field.equation) == 2]
    if not curved:
        return
    if extent.scheme in UPSTREAM and not any(domain.derivatives(field.equation, 1) for field in fields):
        side = UPSTREAM[extent.scheme]
        raise ModelError(
            f"{place} has only second derivatives, and {extent.scheme} differences give none at the node "
            "next "
            f"to the {side} end, which leaves {curved[0].name} undetermined there. "
            'Use scheme = "central" or "legendre".'
        )
    if extent.scheme == "radau" and extent.points == 1:
        raise ModelError(f"{place} has straight elements, with no second derivative. Give 2 or more points.")


def _order_of_system(domain: Domain, fields: Sequence[Field]) -> int:
    """Jacobi's bound: the most derivatives, if each equation is paired with a field of its own."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    orders = np.full((len(fields), len(fields)), -2 * len(fields) - 1)
    np.fill_diagonal(orders, 0)
    columns = {field.name: i for i, field in enumerate(fields)}
    for row, field in zip(orders, fields, strict=True):
        for name, order in domain.orders(field.equation).items():
            if name in columns:
                row[columns[name]] = order
    return int(orders[linear_sum_assignment(orders, maximize=True)].sum())


def check_directions(domain: Domain, fields: Sequence[Field], at_start: Callable[[SX], NDArray]) -> None:
    """Waves must come from where the scheme and the conditions look. `at_start` evaluates by node."""
    carried = [field for field in fields if field.is_state and domain.derivatives(field.equation, 1)]
    if not carried:
        return
    # As in  rate = -speeds * slopes, by node.
    speeds = np.transpose([[-at_start(_by_slope(each, of)) for of in carried] for each in carried], (2, 0, 1))
    speeds = np.nan_to_num(speeds, posinf=0, neginf=0)
    for i, field in enumerate(carried):
        against = {"backward": speeds[:, i, i] < 0, "forward": speeds[:, i, i] > 0}.get(field.lean)
        if against is not None and against.any():
            origin = "right" if field.lean == "backward" else "left"
            raise ModelError(
                f"{field.place} flows from the {origin} at the start, but takes its values from the other "
                "side, so any error would grow without limit. Check the sign of its first derivative, or put "
                f"its condition and scheme on the {origin}."
            )
    is_coupled = (speeds * (1 - np.eye(len(carried)))).any()
    directions = np.sign(np.linalg.eigvals(speeds).real)
    if domain.extent.scheme == "radau" and is_coupled and directions.min() < 0 < directions.max():
        raise ModelError(
            f"{carried[0].place} carries waves both ways, and Radau's points would make some grow without "
            'limit. Use scheme = "legendre" or "central".'
        )
    waves = [i for i, field in enumerate(carried) if domain.order(field.equation) == 1]
    for side, end, sign in (("left", 0, 1), ("right", -1, -1)):
        inward = sign * np.linalg.eigvals(speeds[end][np.ix_(waves, waves)]).real
        entering = int((inward > _STILL * np.abs(inward).max(initial=0)).sum())
        given = sum(side in field.sides for field in fields if domain.order(field.equation) < 2)
        if given < entering:
            raise ModelError(
                f"{carried[waves[0]].place}: {entering} wave(s) enter on the {side} at the start, and "
                "there are "
                f'{given} condition(s) to say what they bring. Move a condition to "{side}".'
            )


def _by_slope(field: Field, other: Field) -> SX:
    """How the field's equation follows the other's slope."""
    domain = field.domain
    terms = [
        casadi.gradient(field.equation, term) * casadi.gradient(domain.operands[term.name()], other.symbol)
        for term in domain.derivatives(field.equation, 1)
    ]
    return sum(terms, SX(0))
