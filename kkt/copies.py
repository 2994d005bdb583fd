"""The variables of a chain that merely copy an earlier one, or are constants.

A chain carries much along unchanged, such as the moves that scenarios share. A general solver is better off
without those variables. They are numbered through all stages here.
"""

from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX

from kkt.kernels.arrays import Flags, Floats, Indices
from kkt.links import link_sources
from kkt.problem import Problem, Stage

_CONSTANT = -1


class Copies(NamedTuple):
    sources: Indices  # of each variable: itself if it is no copy
    constants: Floats

    @property
    def is_kept(self) -> Flags:
        return np.asarray(self.sources == np.arange(len(self.sources)))

    def places(self) -> Indices:
        """Of each variable's value, among the kept ones and then the `constants`."""
        is_kept = self.is_kept
        places = np.where(is_kept, is_kept.cumsum() - 1, is_kept.sum() + np.arange(len(is_kept)))
        for copy in np.flatnonzero(~is_kept & (self.sources != _CONSTANT)):
            places[copy] = places[self.sources[copy]]
        return places

    def multipliers(self, gradient: Floats) -> Floats:
        """Of the equation that defines each copy, from the gradient of the Lagrangian without those."""
        gradient = gradient.copy()
        for copy in np.flatnonzero(~self.is_kept & (self.sources != _CONSTANT))[::-1]:
            gradient[self.sources[copy]] += gradient[copy]
        return np.where(self.is_kept, 0.0, -gradient)


def find_copies(stage: Stage, problem: Problem, function: casadi.Function, is_unbounded: Flags) -> Copies:
    """`function` gives a stage's equations from its variables and data."""
    numbers = np.arange(is_unbounded.size).reshape(is_unbounded.shape)
    sources = numbers.copy()
    constants = np.zeros(numbers.shape)
    for k, variances in enumerate([problem.entry_covariance.diagonal(), *problem.link_variances[:-1]]):
        given = link_sources(problem, k - 1, np.full(stage.linking, np.nan)) if k else problem.entry_mean
        exact = np.flatnonzero((variances == 0) & is_unbounded[k, : stage.linking])
        sources[k, exact] = np.where(np.isnan(given), numbers[k - 1, stage.exit], _CONSTANT)[exact]
        constants[k, exact] = np.nan_to_num(given[exact])

    variables, data = function.sx_in()
    equations = function(variables, data)[0]
    straight = np.flatnonzero(np.logical_not(casadi.which_depends(equations, variables, 2, True)))
    candidates = casadi.Function("straight", [variables, data], [equations[straight.tolist(), 0]])
    places = {symbol.element_hash(): i for i, symbol in enumerate(variables.elements())}
    for k, numbers_of_stage in enumerate(problem.data):
        found = candidates(variables, numbers_of_stage).elements()
        for own, equation in zip((stage.layout.interior + straight).tolist(), found, strict=True):
            first, second = _sides(equation)
            if places.get(first.element_hash()) != own or not is_unbounded[k, own]:
                continue
            if second.is_constant():
                sources[k, own] = _CONSTANT
                constants[k, own] = float(second)
            elif (other := places.get(second.element_hash(), own)) < own:
                sources[k, own] = numbers[k, other]
    return Copies(sources.ravel(), constants.ravel())


def _sides(equation: SX) -> tuple[SX, SX]:
    return (equation.dep(0), equation.dep(1)) if equation.is_op(casadi.OP_SUB) else (equation, SX(0))
