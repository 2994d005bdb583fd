"""Which stages are just as they were when last condensed. In a shifted window, all but the newest two are."""

import math
from typing import NamedTuple

from kkt.kernels.arrays import Floats
from kkt.kernels.compiled import kernel
from kkt.links import is_restarted
from kkt.problem import Layout, Problem


class Unchanged(NamedTuple):
    """The first `stages`, each of which used to be `shift` places later."""

    stages: int
    shift: int


@kernel
def key_length(layout: Layout, problem: Problem) -> int:
    return layout.link_duals + problem.data.shape[1] + layout.duals - layout.interior + layout.free


@kernel
def find_unchanged(
    layout: Layout, problem: Problem, point: Floats, diagonal: Floats, keys: Floats
) -> Unchanged:
    """`keys` has a row for each stage, and one of room. They are brought up to date.

    The last stage never counts, since more is kept of it than of the others.
    """
    count = len(point)
    key = keys[count]
    stages = 0
    shift = 0
    for k in range(count):
        _fill_key(layout, problem, point, diagonal, k, key)
        while k == 0 and shift < count and not _are_equal(key, keys[shift]):
            shift += 1
        if stages == k and k + max(shift, 1) < count and _are_equal(key, keys[k + shift]):
            stages += 1
        for i in range(len(key)):
            keys[k, i] = key[i]
    return Unchanged(stages, shift)


@kernel
def forget(keys: Floats) -> None:
    for k in range(len(keys)):
        keys[k, 0] = math.nan


@kernel
def move_unchanged(unchanged: Unchanged, source: Floats, target: Floats) -> None:
    """Both have a row for each stage, and may be the same."""
    for k in range(unchanged.stages):
        old = source[k + unchanged.shift]
        new = target[k]
        for i in range(len(new)):
            new[i] = old[i]


@kernel
def _fill_key(layout: Layout, problem: Problem, point: Floats, diagonal: Floats, k: int, key: Floats) -> None:
    """All that a stage's condensation depends on."""
    at = 0
    for i in range(layout.link_duals):
        key[at] = point[k, i]
        at += 1
    for i in range(problem.data.shape[1]):
        key[at] = problem.data[k, i]
        at += 1
    for i in range(layout.interior, layout.duals):
        key[at] = diagonal[k, i]
        at += 1
    for i in range(layout.free):
        key[at] = is_restarted(problem, k, i)
        at += 1


@kernel
def _are_equal(key: Floats, other: Floats) -> bool:
    for i in range(len(key)):  # noqa: SIM110 (Numba has no generator expressions)
        if key[i] != other[i]:
            return False
    return True
