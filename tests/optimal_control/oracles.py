"""Answers that owe nothing to optimal_control."""

import casadi
import numpy as np
from scipy.linalg import expm
from scipy.optimize import lsq_linear, nnls

from plant_models.goal import read_goal


def ipopt_objective(model):
    """Collocation with constant controls, written directly."""
    goal = read_goal(model)
    horizon = goal.options.horizon
    nlp = casadi.Opti()
    duration = goal.duration.guess
    if goal.duration.min < goal.duration.max:
        duration = nlp.variable()
        nlp.subject_to(nlp.bounded(goal.duration.min, duration, goal.duration.max))
        nlp.set_initial(duration, goal.duration.guess)
    controls = nlp.variable(len(goal.controls), horizon)
    for i, control in enumerate(goal.controls.values()):
        nlp.subject_to(nlp.bounded(control.min, controls[i, :], control.max))
        nlp.set_initial(controls[i, :], control.guess or 0)
    limits = [each.limit for each in goal.limits.values()]
    measures = model.function_of(
        "measures",
        running=goal.running_cost,
        final=goal.final_cost,
        limits=casadi.vertcat(casadi.SX(0, 1), *(each.expression for each in goal.limits.values())),
    )
    p = [each.value for each in model.parameters.values()]
    start = model.initial_state()(p)
    points = casadi.collocation_points(3, goal.options.collocation)
    slopes, ending, weights = casadi.collocation_coeff(points)

    def keep(variables, records):
        for variable, record in zip(casadi.vertsplit(variables), records, strict=True):
            if getattr(record, "equals", None) is not None:
                nlp.subject_to(variable == record.equals)
            elif np.isfinite([record.min, record.max]).any():
                nlp.subject_to(nlp.bounded(record.min, variable, record.max))

    x, cost = start, 0
    length = duration / horizon
    for k in range(horizon):
        inner = nlp.variable(len(model.states), 3)
        nlp.set_initial(inner, casadi.repmat(start, 1, 3))
        end = casadi.horzcat(x, inner) @ ending
        for j, point in enumerate(points if points[-1] == 1 else [*points, 1]):
            here = inner[:, j] if j < 3 else end
            z = nlp.variable(len(model.algebraics))
            for unknown, algebraic in zip(casadi.vertsplit(z), model.algebraics.values(), strict=True):
                nlp.set_initial(unknown, algebraic.guess)
            arguments = (k + point) * length, here, z, controls[:, k], p
            rates, residuals, _ = model.equations()(*arguments)
            running, final, values = measures(*arguments)
            if j < 3:
                nlp.subject_to(casadi.horzcat(x, inner) @ slopes[:, j] == length * rates)
                cost += length * weights[j] * running
            if model.algebraics:
                nlp.subject_to(residuals == 0)
            keep(z, model.algebraics.values())
            keep(here, model.states.values())
            for i, limit in enumerate(limits):
                if limit.at == "always" or (k == horizon - 1 and point == 1):
                    keep(values[i], [limit])
        x = here
    nlp.minimize(100 * (cost + final))
    options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 1e-12}
    nlp.solver("ipopt", {"print_time": False, "expand": True}, options)
    return nlp.solve().value(nlp.f) / 100


def held_over(rates, gains, time):
    """The exact step of x' = rates x + gains u, with u held."""
    n, m = gains.shape
    step = expm(time * np.block([[rates, gains], [np.zeros((m, n + m))]]))
    return step[:n, :n], step[:n, n:]


def dense_qp(residuals, slacks, size):
    """Minimise |residuals(v)|^2 with slacks(v) >= 0, where both are affine, as a least-distance problem."""
    offset, margin = residuals(np.zeros(size)), slacks(np.zeros(size))
    jacobian = np.column_stack([residuals(unit) - offset for unit in np.eye(size)])
    normals = np.column_stack([slacks(unit) - margin for unit in np.eye(size)])
    free = lsq_linear(jacobian, -offset).x
    root = np.linalg.inv(np.linalg.qr(jacobian, mode="r"))
    table = np.vstack([(normals @ root).T, -(margin + normals @ free)])
    unit = np.eye(size + 1)[-1]
    misfit = table @ nnls(table, unit, maxiter=10_000)[0] - unit
    return free - root @ misfit[:-1] / misfit[-1]
