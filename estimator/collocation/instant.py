"""The model at a single instant: its algebraics and readings, and their Jacobian in the state."""

import casadi
import numpy as np

from estimator.collocation.plant import Plant
from kkt.kernels import Floats, Matrix, Struct, Tape, Vector, entry, invert, kernel, multiply, record_tape

_MOST_ITERATIONS = 50
_TOLERANCE = 1e-6  # of the last Newton step, which is still taken


class Linearisation(Struct):
    known: Vector  # t and u
    values: Vector  # x, z, y
    jacobian: Matrix  # d (z, y) / d x, along the algebraic equations
    newton_gain: Matrix  # Newton's step of (z, y), for each unit of the algebraic residuals
    decay_rates: Vector  # |d rate / d state| on the diagonal


class InstantModel(Struct):
    """A point is x and z, and what is `known` there is t and u."""

    _values: Tape
    _table: Tape
    _value_count: int
    _table_size: int
    _nx: int
    _ny: int
    _nominal: Vector
    _lower: Vector  # that Newton's method keeps to, as is the next
    _upper: Vector

    def __init__(self, plant: Plant) -> None:
        self._nx = plant.nx
        self._ny = plant.ny
        self._nominal = plant.nominal
        symbols = plant.symbols
        model = plant.evaluate(*symbols)
        unknowns = casadi.vertcat(symbols.x, symbols.z)
        outputs = casadi.vertcat(model.residuals, model.readings)
        self.depends_on_time = bool(casadi.depends_on(outputs, symbols.t))
        self.depends_on_inputs = bool(plant.nu and casadi.depends_on(outputs, symbols.u))
        self.readings_bend = any(casadi.which_depends(outputs, unknowns, 2, True))

        guarded = np.r_[np.zeros(plant.nx, bool), plant.guarded]
        self._lower = np.where(guarded, plant.lower, -np.inf)
        self._upper = np.where(guarded, plant.upper, np.inf)
        inputs = casadi.vertcat(unknowns, symbols.t, symbols.u)
        gather = np.r_[: unknowns.numel(), -1 : -2 - plant.nu : -1][None]
        values = casadi.vertcat(outputs, model.rates)
        self._value_count = values.numel()
        self._values = record_tape(inputs, values, gather, np.arange(values.numel())[None])

        # One dense table: a row for each output, with its gradient and its value. The decay rates follow.
        table = casadi.horzcat(casadi.jacobian(outputs, unknowns), outputs)
        rows, columns = np.array(table.sparsity().get_triplet(), int)
        diagonal = casadi.densify(casadi.diag(casadi.jacobian(model.rates, symbols.x[: plant.moving, 0])))
        self._table_size = table.numel() + plant.moving
        places = np.r_[rows * table.size2() + columns, table.numel() : self._table_size]
        entries = casadi.vertcat(casadi.vec(table.nz[:]), diagonal)
        self._table = record_tape(inputs, entries, gather, places[None])

    @kernel
    def values_at(self, points: Floats, known: Floats) -> Floats:
        """A row of residuals, readings and rates for each point."""
        knowns = np.empty((len(points), len(known)))
        for k in range(len(points)):
            for i in range(len(known)):
                knowns[k, i] = known[i]
        values = np.empty((len(points), self._value_count))
        self._values.evaluate(points, knowns, values)
        return values

    @entry
    def linearise(self, guess: Vector, known: Vector) -> Linearisation | None:
        """Solve for the algebraics at one point, by Newton's method. None if that fails."""
        point = guess.copy()
        last = guess.copy()  # where the model was defined
        table = np.empty((1, self._table_size))
        for iteration in range(_MOST_ITERATIONS):
            self._table.evaluate(point.reshape(1, len(point)), known.reshape(1, len(known)), table)
            size, result = _newton_step(point, known, table[0], self._nominal, self._nx, self._ny)
            if size <= _TOLERANCE:
                return result
            if size == np.inf and iteration == 0:
                break
            for i in range(len(point)):
                if size < np.inf:
                    last[i] = point[i]
                    floor = 0.99 * self._lower[i] + 0.01 * point[i]
                    ceiling = 0.99 * self._upper[i] + 0.01 * point[i]
                    point[i] = min(max(result.values[i], floor), ceiling)
                else:
                    point[i] = (last[i] + point[i]) / 2
        return None


@kernel
def _newton_step(
    point: Floats, known: Floats, flat: Floats, nominal: Floats, nx: int, ny: int
) -> tuple[float, Linearisation]:
    """Return the step's relative size, or infinity, and the linearisation after it."""
    nz = len(point) - nx
    end = (nz + ny) * (nx + nz + 1)
    table = flat[:end].reshape(nz + ny, nx + nz + 1)
    values = np.empty(nx + nz + ny)
    jacobian = np.zeros((nz + ny, nx))
    gain = np.empty((nz + ny, nz))
    result = Linearisation(known, values, jacobian, gain, np.empty(len(flat) - end))
    for i in range(len(flat) - end):
        result.decay_rates[i] = abs(flat[end + i])
    for i in range(nz + ny):
        for j in range(nz):
            gain[i, j] = -table[i, nx + j]
        for j in range(nx):
            jacobian[i, j] = table[i, j]
    if nz:
        if not invert(gain[:nz]):
            return np.inf, result
        multiply(-1.0, gain[nz:].copy(), gain[:nz], 0.0, gain[nz:])
        residual_jacobian = jacobian[:nz].copy()
        multiply(1.0, gain[:nz], residual_jacobian, 0.0, jacobian[:nz])
        multiply(1.0, gain[nz:], residual_jacobian, 1.0, jacobian[nz:])
    size = total = 0.0
    for i in range(nx):
        values[i] = point[i]
    for i in range(nz + ny):
        step = 0.0
        for j in range(nz):
            step += gain[i, j] * table[j, -1]
        values[nx + i] = step + (point[nx + i] if i < nz else table[i, -1])
        if i < nz:
            size = max(size, abs(step) / (abs(point[nx + i]) + 1e-4 * nominal[nx + i]))
        total += values[nx + i]
        for j in range(nx):
            total += jacobian[i, j]
    return (size if np.isfinite(total) else np.inf), result
