"""The plant under a plan's inputs, by an integrator that owes nothing to the collocation."""

from functools import cached_property
from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX

from kkt import SolveError
from kkt.kernels import Floats
from optimal_control.formulating.formulation import Formulation
from optimal_control.planning.grid import Setting
from plant_models.roots import straighten_roots
from plant_models.simulator import sundials

_LOOKS = 16  # in each element, beside its collocation points


class Track(NamedTuple):
    """Each has [stage, look, ...]. A discrete model is looked at before and after its step."""

    times: Floats
    x: Floats
    z: Floats
    feeds: Floats


class Simulation:
    def __init__(self, formulation: Formulation, most_steps: int = sundials.MOST_STEPS) -> None:
        self._formulation = formulation
        self._most_steps = most_steps
        self._plant = formulation.steered.plant
        nodes = formulation.transcription.scheme.nodes
        self.looks = np.union1d(nodes, np.linspace(0, 1, _LOOKS + 1)) if self._plant.is_integrated else nodes
        self.nodes = self.looks.searchsorted(nodes)

    def told(self, rows: Floats, data: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """The times and the feeds at these shares of each element."""
        knowns = np.hstack([rows[:, self._fed], data]).repeat(len(shares), axis=0)
        times, _, feeds = self._told.map(len(knowns))(knowns.T, np.tile(shares, len(rows))[None])
        shape = len(rows), len(shares)
        return times.full().reshape(shape), feeds.full().T.reshape(*shape, self._plant.nu)

    def run(self, setting: Setting, rows: Floats, anchors: Track | None = None) -> Track:
        """Only the rows' inputs count. Each element starts where any `anchors` do. Raises SolveError."""
        plant = self._plant
        data = setting.data(self._formulation)
        times, feeds = self.told(rows, data, self.looks)
        found = Track(times, np.empty((*times.shape, plant.nx)), np.empty((*times.shape, plant.nz)), feeds)
        for k, known in enumerate(np.hstack([rows[:, self._fed], data])):
            scenario, element = divmod(k, len(setting.grid.starts))
            found.x[k] = found.x[k - 1, -1] if element else setting.situation.entries[scenario]
            found.z[k] = (
                found.z[k - 1, -1]
                if element
                else rows[k, self._formulation.places.own[plant.nx :][: plant.nz]]
            )
            if anchors:
                found.x[k] = anchors.x[k, 0]
                found.z[k] = anchors.z[k, 0]
            try:
                self._through(known, *(each[k] for each in found))
            except RuntimeError:
                found.x[k] = np.nan
            if not (np.isfinite(found.x[k]).all() and np.isfinite(found.z[k]).all()):
                raise SolveError(f"the simulation failed after t = {found.times[k, 0]:g}")
        return found

    def _through(self, known: Floats, times: Floats, x: Floats, z: Floats, feeds: Floats) -> None:
        """Fill in one element's looks, from its first. Raises RuntimeError."""
        moving = self._plant.moving
        z[:] = self.algebraics(times[0], x[0], z[0], feeds[0])
        if self._plant.is_integrated:
            given = np.r_[known, x[0, moving:]]
            states, algebraics = sundials.integrate(self._integrator, x[0, :moving], z[0], given)
            x[1:, :moving] = states.reshape(moving, -1).T
            z[1:] = algebraics.reshape(z.shape[1], len(z) - 1).T
        else:
            x[1, :moving] = self._equations(times[0], x[0], z[0], feeds[0], [])[0].full().ravel()
            z[1] = self.algebraics(times[1], x[1], z[0], feeds[1])

    def algebraics(self, time: float, x: Floats, guess: Floats, feeds: Floats) -> Floats:
        """NaN if they cannot be found."""
        if not len(guess):
            return guess
        try:
            solution, errors = self._root_finder(guess, np.r_[time, x, feeds])
        except RuntimeError:
            return np.full(len(guess), np.nan)
        return np.where(errors.full().ravel() < 100 * sundials.TOLERANCE, solution.full().ravel(), np.nan)

    @cached_property
    def _fed(self) -> list[int]:
        return [place for feed in self._formulation.places.feeds for place in feed.values.tolist()]

    @cached_property
    def _told(self) -> casadi.Function:
        """(the feeds' values and the data, a share of the element) -> (t, its length, the feeds)."""
        terms = self._formulation.terms
        share = SX.sym("share")
        unused = SX.sym("constants", len(terms.constants))
        known = casadi.vertcat(terms.variables[self._fed], terms.data, unused)
        return casadi.Function(
            "told", [known, share], [terms.time(share), terms.length(), terms.feeds(share)]
        )

    @cached_property
    def _equations(self) -> casadi.Function:
        """With its roots continued through 0, as the simulator has them."""
        plant = self._plant
        t, x, z, feeds = plant.symbols
        unknowns = casadi.vertcat(x, z)
        non_negative = [
            each for each, lower in zip(unknowns.elements(), plant.lower, strict=True) if lower >= 0
        ]
        results = [
            straighten_roots(each, unknowns, casadi.vertcat(t, feeds), non_negative)
            for each in self._formulation.steered.exact_equations()(t, x, z, feeds)
        ]
        return casadi.Function("equations", [t, x, z, feeds, SX(0, 1)], results)

    @cached_property
    def _root_finder(self) -> casadi.Function:
        return sundials.root_finder(self._equations)

    @cached_property
    def _integrator(self) -> casadi.Function:
        plant = self._plant
        _, x, z, _ = plant.symbols
        known, share = self._told.sx_in()
        t, length, feeds = self._told(known, share)
        rates, residuals = self._equations(t, x, z, feeds, SX(0, 1))
        states = x[: plant.moving]
        given = casadi.vertcat(known, x[plant.moving :, 0])
        problem = {"t": share, "x": states, "z": z, "p": given, "ode": length * rates, "alg": residuals}
        return sundials.integrator(problem, self.looks[1:].tolist(), self._most_steps)
