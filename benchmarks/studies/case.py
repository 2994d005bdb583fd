"""What each study's module gives, from its `cases(data)`. `data` is the folder of public data, or None."""

from collections.abc import Callable
from typing import NamedTuple


class Outcome(NamedTuple):
    value: float  # the objective, or whatever figure the case's name says
    variables: int  # of the discretised problem
    iterations: int
    solver: str


class Case(NamedTuple):
    """Each call is timed as a whole, from the loaded model and data to the answer."""

    name: str
    reference: float | None
    asmhe: Callable[[], Outcome]
    ipopt: Callable[[], Outcome]
