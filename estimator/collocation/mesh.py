"""Cut the intervals between samples into elements."""

import math

import numpy as np

from estimator.collocation.plant import Plant
from estimator.collocation.switch_times import SwitchTimes
from kkt.kernels import Floats, Integers, Struct, Vector, entry, kernel

JITTER = 0.05  # of an element's length: the most by which it stretches before another is added
_SAME_TIME = 1e-9  # of the longest element


class Mesh(Struct):
    """Each element becomes a stage. They may all differ in length."""

    starts: Vector
    lengths: Vector
    disturbed: Vector  # the time whose disturbance is added at the element's end, or 0
    nodes: Integers  # each sample's element


class Mesher(Struct):
    """An interval of n sample times has n disturbances, as if empty samples lay evenly in it.

    Between those it is cut where the model switches in `t`, where the caller asks, and then evenly, until no
    element is longer than `longest`. A discrete model has an element for each step.
    """

    longest: float
    _sample_time: float
    _discrete: bool

    def __init__(self, plant: Plant, sample_time: float, longest: float) -> None:
        self._discrete = plant.model.discrete
        self._sample_time = sample_time
        self.longest = sample_time if self._discrete else longest
        self._switches = SwitchTimes(plant) if plant.time_switches.numel() and plant.is_integrated else None
        self.has_switches = self._switches is not None

    def mesh(self, times: Floats, inputs: Floats, ahead: float, origin: float, cuts: Floats) -> Mesh:
        """For samples at these times, and an interval `ahead` of the last. Steps count from the `origin`."""
        if self.has_switches:
            cuts = np.union1d(cuts, self.switch_times(times, inputs, ahead))
        return self.cut(times, ahead, origin, cuts)

    def switch_times(self, times: Floats, inputs: Floats, ahead: float) -> Floats:
        if self._switches is None:
            return np.empty(0)
        return self._switches.between(np.append(times, times[-1] + ahead), inputs, self.longest)

    @entry
    def cut(self, times: Vector, ahead: float, origin: float, cuts: Vector) -> Mesh:
        """As `mesh`, where the cuts hold the switches already."""
        if self._discrete:
            return _steps(times, ahead, self.longest, origin)
        return _elements(times, ahead, self._sample_time, self.longest, cuts)

    def can_stretch(self, mesh: Mesh, inputs: Floats, end: float, time: float, origin: float) -> bool:
        """Whether the last element, which ends at `end`, also serves a sample at `time`."""
        if self._discrete:
            return _nearest_step(end, origin, self.longest) == _nearest_step(time, origin, self.longest)
        if abs(time - end) > JITTER * mesh.lengths.item(-1):
            return False
        if self._switches is None or time - end <= _SAME_TIME * self.longest:
            return True
        edges = np.array([end - _SAME_TIME * self.longest, time])
        return not len(self._switches.between(edges, inputs[None], self.longest))


@entry
def _nearest_step(time: float, origin: float, step: float) -> int:
    return math.floor((time - origin) / step + 0.5)


@kernel
def _steps(times: Floats, ahead: float, step: float, origin: float) -> Mesh:
    """Two samples that belong to one step are joined by an element of no length."""
    counts = np.empty(len(times), np.intp)
    nodes = np.zeros(len(times) + 1, np.intp)
    for k, start in enumerate(times):
        end = times[k + 1] if k + 1 < len(times) else start + ahead
        counts[k] = _nearest_step(end, origin, step) - _nearest_step(start, origin, step)
        nodes[k + 1] = nodes[k] + max(counts[k], 1)
    starts = np.empty(nodes[-1])
    lengths = np.empty(nodes[-1])
    for k, start in enumerate(times):
        for element in range(nodes[k], nodes[k + 1]):
            starts[element] = start + (element - nodes[k]) * step
            lengths[element] = step if counts[k] else 0.0
    return Mesh(starts, lengths, lengths.copy(), nodes[:-1])


@kernel
def _elements(times: Floats, ahead: float, sample_time: float, longest: float, cuts: Floats) -> Mesh:
    span = times[-1] + ahead - times[0]
    most = len(times) + len(cuts) + math.ceil(span / longest) + 2 * math.ceil(span / sample_time) + 1
    starts = np.empty(most)
    lengths = np.empty(most)
    disturbed = np.zeros(most)
    nodes = np.empty(len(times), np.intp)
    count = 0
    cut = 0
    for k, time in enumerate(times):
        nodes[k] = count
        interval = times[k + 1] - time if k + 1 < len(times) else ahead
        margin = _SAME_TIME * longest + 1e-15 * abs(time)
        periods = max(math.floor(interval / sample_time + 0.5), 1)
        start = 0.0  # from the sample, so that a late origin of time costs no digits
        for period in range(periods):
            stop = interval * (period + 1) / periods
            while True:
                while cut < len(cuts) and cuts[cut] - time <= start + margin:
                    cut += 1
                end = cuts[cut] - time if cut < len(cuts) and cuts[cut] - time < stop - margin else stop
                pieces = max(math.ceil((end - start) / (longest * (1 + JITTER))), 1)
                for piece in range(pieces):
                    lengths[count] = (end - start) / pieces
                    starts[count] = time + (start + piece * lengths[count])
                    count += 1
                start = end
                if end == stop:
                    break
            disturbed[count - 1] = interval / periods
    return Mesh(starts[:count], lengths[:count], disturbed[:count], nodes)
