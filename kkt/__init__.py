"""Solve a staged NLP and keep its factor. This package serves `estimator`; it is not a public interface."""

from kkt.problem import Problem, Solution, SolveError, Stage, Term
from kkt.solver import Solver

__all__ = ["Problem", "Solution", "SolveError", "Solver", "Stage", "Term"]
