"""Solve a staged NLP and keep its factor. It is not a public interface.

Other packages use these names and those of `kkt.kernels`, and nothing else here.
"""

from kkt.links import add_link_covariance, link_disturbance, link_sources
from kkt.parametric import ParametricStep, Step
from kkt.pool.pool import Pool
from kkt.pool.pool_solver import PoolSolver
from kkt.pool.wire import parse_address
from kkt.problem import Defect, Layout, Problem, Solution, SolveError, Stage, Term
from kkt.solver import BY_IPOPT, Solver, Strategy

__all__ = [
    "BY_IPOPT",
    "Defect",
    "Layout",
    "ParametricStep",
    "Pool",
    "PoolSolver",
    "Problem",
    "Solution",
    "SolveError",
    "Solver",
    "Stage",
    "Step",
    "Strategy",
    "Term",
    "add_link_covariance",
    "link_disturbance",
    "link_sources",
    "parse_address",
]
