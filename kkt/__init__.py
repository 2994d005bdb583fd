"""Solve a staged NLP and keep its factor. This package serves `estimator`; it is not a public interface."""

from kkt.pool.pool import Pool
from kkt.pool.pool_solver import PoolSolver
from kkt.problem import Problem, Solution, SolveError, Stage, Term
from kkt.solver import Solver

__all__ = ["Pool", "PoolSolver", "Problem", "Solution", "SolveError", "Solver", "Stage", "Term"]
