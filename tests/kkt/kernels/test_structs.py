import gc
import weakref
from typing import NamedTuple

import numpy as np
import pytest

from kkt.kernels import Matrix, MutableStruct, Struct, Vector, entry
from kkt.kernels.fields import Callback, raise_from_callback


class Span(NamedTuple):
    length: float
    points: Vector


class Link(Struct):
    is_last: bool
    span: Span
    table: Matrix | None = None
    following: "Link | None" = None

    @entry
    def doubled(self, points: Vector) -> "Link":
        return Link(not self.is_last, Span(2 * self.span.length, points), self.table, self)


class Counter(MutableStruct):
    count: int
    tell: Callback

    def __init__(self):
        self.tell = self._tell

    def _tell(self):
        self.count += 10 // (3 - self.count)

    @entry
    def step(self) -> bool:
        self.count += 1
        return self.tell()


def test_fields_cross_to_a_kernel_and_back():
    found = Link(True, Span(1.5, np.ones(2)), np.eye(2)).doubled(np.arange(6)[::2])
    assert (found.is_last, found.span.length, found.span.points.tolist()) == (False, 3.0, [0, 2, 4])
    assert found.table.tolist() == [[1, 0], [0, 1]]
    assert found.following.is_last and found.following.following is None


def test_an_array_lives_as_long_as_any_struct_holds_it_and_no_longer():
    points = np.ones(2)
    watch = weakref.ref(points)
    found = Link(True, Span(1.0, points)).doubled(np.zeros(1))
    del points
    gc.collect()
    assert watch() is not None
    del found
    assert watch() is None


def test_an_array_of_other_axes_is_refused():
    with pytest.raises(ValueError, match="too deep"):
        Link(True, Span(1.0, np.ones(1))).doubled(np.eye(2))


def test_both_sides_change_a_mutable_struct_and_a_callbacks_error_is_kept():
    counter = Counter()
    assert counter.step() and counter.count == 6
    counter.count = 2
    assert not counter.step()
    with pytest.raises(ZeroDivisionError):
        raise_from_callback()
