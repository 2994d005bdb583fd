"""CasADi's solvers for a model's equations, which take (t, x, z, u, p)."""

import io
import threading
from collections.abc import Sequence
from contextlib import redirect_stderr

import casadi
from casadi import SX
from numpy.typing import NDArray

from plant_models.model import Model
from plant_models.roots import straighten_roots

TOLERANCE = 1e-10
MOST_STEPS = 100_000  # from one output time to the next
QUIET = {"show_eval_warnings": False}
STDERR_LOCK = threading.Lock()  # Overlapping redirections would restore the wrong stream.


def interval_integrator(
    model: Model, equations: casadi.Function, is_linear: Sequence[bool]
) -> casadi.Function:
    """Over the fraction of an interval, so that one integrator serves every duration.

    It is given the start, the duration, u, the slopes of u, and p.
    """
    _, x, z, u, p = equations.sx_in()
    fraction = SX.sym("fraction")
    start = SX.sym("start")
    duration = SX.sym("duration")
    slopes = SX.sym("slope", u.numel())
    elapsed = fraction * duration
    rates, residuals, _ = equations(start + elapsed, x, z, u + elapsed * slopes * casadi.DM(is_linear), p)
    known = casadi.vertcat(start, duration, u, slopes, p)
    non_negative = [x[i] for i, record in enumerate(model.states.values()) if record.min >= 0]
    non_negative += [z[i] for i, record in enumerate(model.algebraics.values()) if record.min >= 0]
    rates = straighten_roots(rates, casadi.vertcat(x, z), casadi.vertcat(fraction, known), non_negative)
    return integrator({"t": fraction, "x": x, "z": z, "p": known, "ode": duration * rates, "alg": residuals})


def impulse_integrator(equations: casadi.Function) -> casadi.Function:
    """The limit of ever shorter pulses: time stands still, while a factor follows the states that it moves.

    It is given t, u, the amounts, and p.
    """
    t, x, z, u, p = equations.sx_in()
    amounts = SX.sym("amount", u.numel())
    rates, residuals, _ = equations(t, x, z, u, p)
    # Not a product with the whole Jacobian, in which another input's slope may be infinite.
    is_given = amounts != 0
    factors = casadi.jacobian(rates, u)
    terms = [casadi.if_else(is_given[j], factors[:, j] * amounts[j], 0) for j in range(u.numel())]
    known = casadi.vertcat(t, u, amounts, p)
    return integrator({"x": x, "z": z, "p": known, "ode": casadi.densify(sum(terms)), "alg": residuals})


def integrate(function: casadi.Function, x: NDArray, z: NDArray, known: NDArray) -> tuple[NDArray, NDArray]:
    """Raises RuntimeError."""
    # IDAS reports a failure on sys.stderr whatever its options say.
    with STDERR_LOCK, redirect_stderr(io.StringIO()):
        end = function(x0=x, z0=z, p=known)
    return end["xf"].full().ravel(), end["zf"].full().ravel()


def root_finder(equations: casadi.Function) -> casadi.Function:
    """Return (guess, [t, x, u, p]) -> (algebraics, their relative error)."""
    t, x, z, u, p = equations.sx_in()
    known = casadi.vertcat(t, x, u, p)
    residuals = equations(t, x, z, u, p)[1]
    jacobian = casadi.jacobian(residuals, z)
    linearised = casadi.Function("linearised", [z, known], [jacobian, residuals])
    # The line search compares the residuals, so each is taken over the size of its terms at the guess.
    terms = casadi.densify(casadi.fabs(jacobian) @ (1 + casadi.fabs(z)))
    sizes_at = casadi.Function(
        "sizes", [z, known], [casadi.if_else((terms > 0) * (terms < casadi.inf), terms, 1)]
    )
    sizes = SX.sym("size", z.numel())
    system = casadi.Function("system", [z, casadi.vertcat(known, sizes)], [residuals / sizes])
    options = QUIET | {"error_on_fail": False, "max_iter": 100, "abstol": 0.0, "abstolStep": TOLERANCE / 100}
    guess = casadi.MX.sym("guess", z.numel())
    given = casadi.MX.sym("known", known.numel())
    solution = casadi.rootfinder("newton", "newton", system, options)(
        guess, casadi.vertcat(given, sizes_at(guess, given))
    )
    # Newton's own tests are absolute; one more step measures the error whatever the units.
    step = casadi.solve(*linearised(solution, given), "qr")
    return casadi.Function(
        "algebraics", [guess, given], [solution, casadi.fabs(step) / (1 + casadi.fabs(solution))]
    )


def integrator(
    problem: dict[str, SX], times: float | list[float] = 1.0, most_steps: int = MOST_STEPS
) -> casadi.Function:
    """From 0 to each of these times."""
    options = QUIET | {
        "reltol": TOLERANCE,
        "abstol": TOLERANCE / 100,
        "max_num_steps": most_steps,
        "disable_internal_warnings": True,
    }
    if not problem["z"].numel():
        return casadi.integrator("plant", "cvodes", problem, 0.0, times, options)
    # The algebraics are solved before and after each run, and one such as a pH near 7 has too few digits for
    # the tolerance. So only the states' errors count, and the start is not corrected over the whole run.
    options |= {"suppress_algebraic": True, "first_time": 1e-6}
    return casadi.integrator("plant", "idas", problem, 0.0, times, options)
