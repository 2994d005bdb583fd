"""A sample as a row of numbers.

    | time | inputs given | inputs in force | x's restarts | their sds | improbability | unusual | readings |

Each reading is a `READING`. NaN stands for a value that was not given. A sample is *unusual* if the step that
was prepared must be tailored to it.
"""

import math

import numpy as np

from estimator.collocation.plant import Plant
from estimator.sensors.readings import BLANK_READING, GIVEN_FIELDS, READING, USED
from kkt.kernels import Floats, Mask, Records, Struct, Vector, entry, kernel

TIME = 0
_GIVEN = 1


class SampleRows(Struct):
    """Each attribute picks columns. `readings`, `sds` and `uses` are what an estimate takes in."""

    improbability: int  # of a sample's readings, as they were predicted
    is_unusual: int
    _holds: Mask  # whether each input keeps its value until the next

    def __init__(self, plant: Plant) -> None:
        inputs = plant.model.inputs.values()
        self.given = slice(_GIVEN, _GIVEN + len(inputs))
        self.inputs = slice(self.given.stop, self.given.stop + len(inputs))
        self.restarts = slice(self.inputs.stop, self.inputs.stop + plant.nx)
        self.restart_sds = slice(self.restarts.stop, self.restarts.stop + plant.nx)
        self.improbability = self.restart_sds.stop
        self.is_unusual = self.improbability + 1
        self._records = slice(self.is_unusual + 1, None)
        self.measured = self.field("measured")
        self.readings = self.field("value")
        self.sds = self.field("sd")
        self.uses = self.field("use")
        self.blank = np.r_[[math.nan] * self.improbability, 0.0, 0.0, BLANK_READING * plant.sensors]
        self.width = len(self.blank)

        self._sensor_sds = plant.sensor_sds[: plant.sensors]
        self._holds = np.array([record.shape != "impulse" for record in inputs], bool)

    def field(self, name: str) -> slice:
        """That field of every reading."""
        return slice(self._records.start + READING.names.index(name), None, len(BLANK_READING))  # type: ignore[union-attr]

    def records(self, sample: Floats) -> Records:
        """A view of the readings of one sample or several."""
        return sample[..., self._records].view(READING)

    def precisions(self, samples: Floats) -> Floats:
        """1 / each reading's sd."""
        sds = samples[..., self.sds]
        return 1 / np.where(np.isnan(sds), self._sensor_sds, sds)

    def precisions_in_use(self, samples: Floats) -> Floats:
        return self.precisions(samples) * (samples[..., self.uses] == USED)

    @kernel
    def readings_of(self, sample: Floats) -> Records:
        return sample[self.is_unusual + 1 :].view(READING)

    @kernel
    def inputs_of(self, sample: Floats) -> Floats:
        """Those in force."""
        return sample[_GIVEN + len(self._holds) : _GIVEN + 2 * len(self._holds)]

    @entry
    def hold_inputs(self, sample: Vector, before: Vector) -> bool:
        """Fill in the inputs in force, given those before the sample. True if none has changed."""
        inputs = self.inputs_of(sample)
        unchanged = True
        for i, last in enumerate(before):
            inputs[i] = sample[_GIVEN + i]
            if np.isnan(inputs[i]):
                inputs[i] = last if self._holds[i] else 0.0
            unchanged &= inputs[i] == last
        return unchanged

    def new_readings(self, sample: Floats, known: Floats) -> np.ndarray:
        """Which of the sample's readings the `known` one, of the same time, lacks."""
        differs = [_is_news(sample[self.field(name)], known[self.field(name)]) for name in GIVEN_FIELDS]
        return ~np.isnan(sample[self.measured]) & np.any(differs, axis=0)

    def is_repeat(self, sample: Floats, known: Floats) -> bool:
        return not (self.new_readings(sample, known).any() or self._has_other_news(sample, known))

    def only_adds_readings(self, sample: Floats, known: Floats) -> bool:
        """Whether all that the `known` one has stays as it is."""
        corrections = self.new_readings(sample, known) & ~np.isnan(known[self.measured])
        return not (corrections.any() or self._has_other_news(sample, known))

    def merged(self, sample: Floats, known: Floats) -> Floats:
        """The known sample, with all that is new in the other."""
        merged = known.copy()
        others = slice(self.given.start, self.restart_sds.stop)
        merged[others] = np.where(np.isnan(sample[others]), known[others], sample[others])
        merged[self.is_unusual] = max(sample[self.is_unusual], known[self.is_unusual])
        new = self.new_readings(sample, known)
        self.records(merged)[new] = self.records(sample)[new]
        return merged

    def _has_other_news(self, sample: Floats, known: Floats) -> bool:
        others = slice(self.given.start, self.restart_sds.stop)
        return bool(_is_news(sample[others], known[others]).any())


def _is_news(given: Floats, known: Floats) -> np.ndarray:
    return ~np.isnan(given) & (given != known)
