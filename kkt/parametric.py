"""How a solution follows its entry, with bounds that may become active or inactive on the way.

The step minimises the Lagrangian's quadratic model on the linearised chain. So its error is of second order
in the shift, and 0 for a quadratic problem. In the coordinates w of `riccati.py`, a bound's slack is c + r'w:

    w = w0 + sum_i m_i r_i,    m_i >= -z_i,    with equality unless bound i is active,

where z is the solution's multiplier and m its change. Lawson and Hanson's active-set method finds m.
The links must be exact, all stages bounded, and all bounded variables reported.
"""

from typing import NamedTuple

import numpy as np

from kkt.backend import Backend
from kkt.kernels.arrays import Flags, Floats, Indices, Integers, Matrix, Vector
from kkt.kernels.compiled import kernel
from kkt.kernels.dense import cholesky
from kkt.kernels.entries import entry, long_entry
from kkt.kernels.structs import Struct
from kkt.linear.riccati import Riccati, add_gradient, allocate, factor, follow
from kkt.problem import Layout, SolveError

# Active bounds are given this much curvature, in turn, until the model is convex. It changes no step that
# keeps them active. Units are those of the variables' scales.
_STIFFNESSES = 0.0, 1.0, 1e2, 1e4, 1e6
_LEAST_CURVATURE = 1e-10  # of a free variable, which may have no effect within the chain
_DEPENDENCE = 1e-13  # lets dependent bounds be active together
_CROSSED = 1e-9  # of the variable's scale, as is the next
_BROKEN = 1e-6


class Step(NamedTuple):
    reported: Floats  # each stage's change of its exit and reported variables
    bounds: Indices  # as stage * bounds + bound, of those whose multipliers have changed
    multipliers: Floats  # their new values


class _Bounds(NamedTuple):
    rows: Integers  # among the reported variables
    signs: Vector
    scales: Vector
    slacks: Matrix  # [stage, bound], as is the next
    multipliers: Matrix


class _Working(NamedTuple):
    """The bounds that have been active. Those of the solution come first."""

    bounds: Integers
    normals: Matrix  # r, of unit length
    lengths: Vector
    gram: Matrix


class _Model(Struct):
    layout: Layout
    iterate: Matrix
    riccati: Riccati
    bounds: _Bounds
    working: _Working
    active: int  # how many the solution has
    gradient: Vector  # in w, of the objective less the active bounds' part


class ParametricStep:
    def __init__(self, backend: Backend, scale: Floats) -> None:
        """The stages are condensed at the iterate, with no barrier. Raises SolveError if it is no minimum."""
        # The place of each variable in a step.
        self._model, self.places, is_convex = _model_of(backend, scale)
        if not is_convex:
            raise SolveError("the solution is not a minimum")

    def after(self, shifts: Floats) -> Step:
        """`shifts` has a row to add to each stage's entry. Raises SolveError if the bounds cannot hold."""
        steps, bounds, multipliers, holds = _solve(self._model, shifts)
        if not holds:
            raise SolveError("the linearised problem has no solution within the bounds")
        return Step(steps, bounds, multipliers)

    def largest_after(self, step: Step, variables: Indices) -> float:
        """In size, of these reported variables over all stages."""
        return _largest(self._model, step.reported, variables, self.places)

    def iterate_after(self, step: Step) -> Floats:
        """Variables that are not reported stay as they were."""
        return _iterate_after(self._model, *step)


@long_entry
def _model_of(backend: Backend, scale: Vector) -> tuple[_Model, Indices, bool]:
    layout = backend.layout
    iterate = backend.iterate
    hessians, sensitivities, _ = backend.system.condensed
    gradients = backend.reduced_gradients()
    places = np.zeros(layout.duals, np.intp)
    for place in range(layout.free, len(layout.reported)):
        places[layout.reported[place]] = place
    bounds, is_active = _bounds_at(layout, iterate, scale, places)
    riccati = allocate(sensitivities, layout.free)
    least = np.empty(layout.interior - layout.free)
    for i in range(len(least)):
        least[i] = _LEAST_CURVATURE / scale[layout.free + i] ** 2
    is_convex = False
    for stiffness in _STIFFNESSES:
        is_convex = is_convex or _factor_with(riccati, hessians, least, bounds, is_active, stiffness)

    size = len(iterate) * len(least)
    room = is_active.sum() + 2 * size + 10
    working = _Working(
        np.empty(room, np.intp), np.empty((room, size)), np.empty(room), np.empty((room, room))
    )
    gradient = np.zeros(size)
    add_gradient(riccati, len(iterate) - 1, gradients, gradient)
    active = 0
    for bound in range(is_active.size if is_convex else 0):
        if is_active.flat[bound] and _admit(riccati, bounds, bound, working, active):
            pull = bounds.multipliers.flat[bound] * working.lengths[active]
            for j in range(size):
                gradient[j] -= pull * working.normals[active, j]
            active += 1
    return _Model(layout, iterate, riccati, bounds, working, active, gradient), places, is_convex


@kernel
def _bounds_at(layout: Layout, iterate: Floats, scale: Floats, places: Indices) -> tuple[_Bounds, Flags]:
    """Also return which seem active. The step corrects that."""
    shape = len(iterate), len(layout.bound_variables)
    bounds = _Bounds(
        np.empty(shape[1], np.intp), layout.bound_signs, np.empty(shape[1]), np.empty(shape), np.empty(shape)
    )
    is_active = np.empty(shape, np.bool_)
    for b, variable in enumerate(layout.bound_variables):
        bounds.rows[b] = places[variable]
        bounds.scales[b] = scale[variable]
        for k in range(len(iterate)):
            bounds.slacks[k, b] = layout.bound_signs[b] * iterate[k, variable] - layout.bound_limits[b]
            bounds.multipliers[k, b] = iterate[k, layout.bound_duals + b]
            is_active[k, b] = bounds.multipliers[k, b] * scale[variable] ** 2 > bounds.slacks[k, b]
    return bounds, is_active


@entry
def _iterate_after(model: _Model, steps: Matrix, bounds: Integers, multipliers: Vector) -> Floats:
    layout = model.layout
    iterate = model.iterate.copy()
    for k in range(len(iterate)):
        for place in range(layout.free, len(layout.reported)):
            iterate[k, layout.reported[place]] += steps[k, place]
    for i, bound in enumerate(bounds):
        stage, b = divmod(bound, len(layout.bound_variables))
        iterate[stage, layout.bound_duals + b] = multipliers[i]
    return iterate


@kernel
def _factor_with(
    riccati: Riccati, hessians: Floats, least: Floats, bounds: _Bounds, is_active: Flags, stiffness: float
) -> bool:
    convex = hessians.copy()
    size = hessians.shape[1]
    for k in range(len(convex)):
        for i in range(len(least)):
            convex[k, size - len(least) + i, size - len(least) + i] += least[i]
        for b in range(len(bounds.rows) if stiffness else 0):
            if is_active[k, b]:
                normal = riccati.sensitivities[k, bounds.rows[b]]
                curvature = stiffness * bounds.multipliers[k, b] / bounds.scales[b]
                for i in range(size):
                    for j in range(size):
                        convex[k, i, j] += curvature * normal[i] * normal[j]
    return factor(riccati, convex)


@kernel
def _admit(riccati: Riccati, bounds: _Bounds, bound: int, working: _Working, place: int) -> bool:
    """False if no free variable reaches it."""
    stage, b = divmod(bound, len(bounds.rows))
    normal = working.normals[place]
    normal.fill(0.0)
    add_gradient(riccati, stage, riccati.sensitivities[stage, bounds.rows[b] : bounds.rows[b] + 1], normal)
    length = np.sqrt(_dot(normal, normal))
    if not length > 0:
        return False
    for j in range(len(normal)):
        normal[j] *= bounds.signs[b] / length
    working.bounds[place] = bound
    working.lengths[place] = length
    for other in range(place + 1):
        working.gram[place, other] = working.gram[other, place] = _dot(normal, working.normals[other])
    return True


@long_entry
def _solve(model: _Model, shifts: Matrix) -> tuple[Floats, Indices, Floats, bool]:
    riccati = model.riccati
    bounds = model.bounds
    working = model.working
    used = model.active
    room = len(working.bounds)
    floors = np.zeros(room)
    for i in range(used):
        floors[i] = -bounds.multipliers.flat[working.bounds[i]] * working.lengths[i]
    changes = np.zeros(room)
    is_active = np.ones(room, np.bool_)
    w = _unbounded_minimum(model, shifts)
    steps = np.empty(riccati.sensitivities.shape[:2])
    follow(riccati, w, shifts, steps)

    holds = False
    for _ in range(5 * room):
        slacks = np.empty(used)
        for i in range(used):
            slacks[i] = _slack(bounds, working.bounds[i], steps) / working.lengths[i]
        before = changes[:used].copy()
        if not _settle(working.gram, slacks, floors, is_active, changes):
            break
        for i in range(used):
            for j in range(len(w)):
                w[j] += (changes[i] - before[i]) * working.normals[i, j]
        if used:
            follow(riccati, w, shifts, steps)

        worst, shortfall = _most_crossed(bounds, steps)
        place = 0
        while place < used and working.bounds[place] != worst:
            place += 1
        is_new = place == used
        if not shortfall > _CROSSED or (is_active[place] and not is_new):
            holds = shortfall <= _BROKEN
            break
        if is_new and not (used + 1 < room and _admit(riccati, bounds, worst, working, place)):
            holds = shortfall <= _BROKEN
            break
        used += is_new
        is_active[place] = True
    multipliers = np.empty(used)
    for i in range(used):
        multipliers[i] = (changes[i] - floors[i]) / working.lengths[i]
    return steps, working.bounds[:used].copy(), multipliers, holds and np.isfinite(steps.sum())


@kernel
def _unbounded_minimum(model: _Model, shifts: Floats) -> Floats:
    """A shift within the chain adds to the slope of the cost to go from there."""
    riccati = model.riccati
    count, free, linking = riccati.couplings.shape
    gradient = model.gradient.copy()
    slopes = np.zeros((count, linking + free))
    last = -1
    for k in range(count - 1):
        if _dot(shifts[k + 1], shifts[k + 1]) > 0:
            last = k
            for row in range(linking):
                slope = _dot(riccati.costs_to_go[k + 1, row], shifts[k + 1])
                for j in range(linking + free):
                    slopes[k, j] += slope * riccati.sensitivities[k, row, j]
    add_gradient(riccati, last, slopes[: last + 1], gradient)
    for j in range(len(gradient)):
        gradient[j] = -gradient[j]
    return gradient


@kernel
def _settle(gram: Floats, slacks: Floats, floors: Floats, is_active: Flags, changes: Floats) -> bool:
    """Bring the active bounds' slacks to 0, and release each whose multiplier reaches 0 on the way."""
    while True:
        active = np.flatnonzero(is_active[: len(slacks)])
        root = np.empty((len(active), len(active)))
        for i in range(len(active)):
            for j in range(len(active)):
                root[i, j] = gram[active[i], active[j]] + _DEPENDENCE * (i == j)
        if not cholesky(root):
            return False
        direction = np.empty(len(active))
        for i, bound in enumerate(active):
            direction[i] = -slacks[bound]
        _divide_by_square(root, direction)
        share = 1.0
        released = -1
        for i, bound in enumerate(active):
            if changes[bound] + share * direction[i] < floors[bound]:
                share = (floors[bound] - changes[bound]) / direction[i]
                released = i
        for i, bound in enumerate(active):
            changes[bound] = max(changes[bound] + share * direction[i], floors[bound])
            for other in range(len(slacks)):
                slacks[other] += gram[bound, other] * share * direction[i]
        if released < 0:
            return True
        is_active[active[released]] = False


@kernel
def _divide_by_square(lower: Floats, vector: Floats) -> None:
    """Overwrite the vector with inv(L L') times it."""
    for i in range(len(vector)):
        vector[i] = (vector[i] - _dot(lower[i, :i], vector[:i])) / lower[i, i]
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= lower[i, i]
        for j in range(i):
            vector[j] -= lower[i, j] * vector[i]


@kernel
def _slack(bounds: _Bounds, bound: int, steps: Floats) -> float:
    stage, b = divmod(bound, len(bounds.rows))
    return float(bounds.slacks[stage, b] + bounds.signs[b] * steps[stage, bounds.rows[b]])


@kernel
def _most_crossed(bounds: _Bounds, steps: Floats) -> tuple[int, float]:
    worst = -1
    largest = 0.0
    for k in range(len(steps)):
        for b, row in enumerate(bounds.rows):
            shortfall = -(bounds.slacks[k, b] + bounds.signs[b] * steps[k, row])
            if shortfall > largest * bounds.scales[b]:
                worst = k * len(bounds.rows) + b
                largest = shortfall / bounds.scales[b]
    return worst, largest


@entry
def _largest(model: _Model, steps: Matrix, variables: Integers, places: Integers) -> float:
    iterate = model.iterate
    largest = 0.0
    for k in range(len(iterate)):
        for variable in variables:
            largest = max(largest, abs(iterate[k, variable] + steps[k, places[variable]]))
    return largest


@kernel
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total
