"""The samples in the horizon, and the chain of stages that they become.

Each sample starts an interval, which runs to the next sample; the newest one's runs `ahead`, into the future.
So one solve gives both the newest estimate and the prediction from which the next update starts.
"""

import math
from typing import NamedTuple

import numpy as np

from estimator.intake.samples import TIME, USED, SampleRows
from estimator.modelling.transcription import INPUTS, LENGTH, START, Columns, Transcription
from estimator.settings import Settings
from kkt import Problem
from kkt.compiled import Floats, Indices, kernel

RECENT = 11
JITTER = 0.05  # of an element's length: the most by which it stretches before another is added


class Gaussian(NamedTuple):
    mean: Floats
    covariance: Floats


class Window(NamedTuple):
    samples: Floats
    arrival: Gaussian  # the first sample's state, from all earlier readings
    # In a long window, the last solve's prior covariance of the first of the RECENT samples. Error bars start
    # from it, since one more reading hardly changes the linearisation of so much older ones.
    anchor: Floats | None = None

    def settled_stages(self, nodes: Indices) -> range:
        """Those that the anchor stands in for."""
        return range(0) if self.anchor is None else range(nodes.item(2), nodes.item(-RECENT))


class Mesher:
    """Cuts a window's intervals into elements no longer than `sample_time / elements`."""

    def __init__(self, transcription: Transcription, rows: SampleRows, settings: Settings) -> None:
        plant = transcription.plant
        self._transcription, self._discrete = transcription, plant.model.discrete
        self.element = settings.sample_time / (1 if self._discrete else settings.elements)
        self.noise_rates = plant.process_variances / settings.sample_time
        self._precisions = 1 / plant.sensor_sds
        self._starts = rows.readings.start, rows.inputs.start, rows.uses.start
        self.origin = 0.0  # of a discrete model's steps

    def steps_between(self, start: float, end: float) -> int:
        """For a discrete model, whose readings belong to the nearest step."""
        return _nearest_step(end, self.origin, self.element) - _nearest_step(start, self.origin, self.element)

    def problem(self, window: Window, ahead: float, shapes: Floats) -> tuple[Problem, Indices]:
        """Return the NLP's numbers, and each sample's stage."""
        data, bounded, variances, nodes = _mesh(
            window.samples,
            ahead,
            self.element,
            self.origin if self._discrete else math.nan,
            self._starts,
            self._transcription.columns,
            self._transcription.blank_data,
            self._precisions,
            shapes,
            self.noise_rates,
        )
        return Problem(data, bounded, variances, *window.arrival), nodes


@kernel
def _nearest_step(time: float, origin: float, step: float) -> int:
    return math.floor((time - origin) / step + 0.5)


@kernel
def _mesh(
    samples: Floats,
    ahead: float,
    element: float,
    origin: float,
    starts: tuple[int, int, int],
    columns: Columns,
    blank: Floats,
    precisions: Floats,
    shapes: Floats,
    noise_rates: Floats,
) -> tuple[Floats, Indices, Floats, Indices]:
    readings, inputs, uses = starts
    discrete = not math.isnan(origin)
    nodes, lengths = np.zeros(len(samples) + 1, np.intp), np.empty(len(samples))
    for k in range(len(samples)):
        start = samples[k, TIME]
        end = samples[k + 1, TIME] if k + 1 < len(samples) else start + ahead
        if discrete:
            count = _nearest_step(end, origin, element) - _nearest_step(start, origin, element)
            lengths[k] = count * element
        else:
            count = math.ceil((end - start) / (element * (1 + JITTER)))
            lengths[k] = end - start
        nodes[k + 1] = nodes[k] + max(count, 1)

    data, variances = np.empty((nodes[-1], len(blank))), np.zeros((nodes[-1], len(noise_rates)))
    bounded = np.zeros(nodes[-1], np.bool_)
    for k in range(len(samples)):
        length = lengths[k] / (nodes[k + 1] - nodes[k])
        for stage in range(nodes[k], nodes[k + 1]):
            for i in range(len(blank)):
                data[stage, i] = blank[i]
            data[stage, START], data[stage, LENGTH] = samples[k, TIME] + (stage - nodes[k]) * length, length
            for i in range(uses - inputs):
                data[stage, INPUTS + i] = samples[k, inputs + i]
            for i, constant in enumerate(shapes.flat):
                data[stage, columns.shapes + i] = constant
            if discrete or stage + 1 == nodes[k + 1]:
                for i in range(len(noise_rates)):
                    variances[stage, i] = noise_rates[i] * (length if discrete else lengths[k])
        bounded[nodes[k]] = True
        for j in range(len(precisions)):
            if samples[k, uses + j] == USED:
                data[nodes[k], columns.readings + j] = samples[k, readings + j]
                data[nodes[k], columns.precisions + j] = precisions[j]
    return data, bounded, variances, nodes[:-1]
