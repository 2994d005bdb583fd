"""Check a sample's names and values, and turn it into a row of numbers.

    | time | readings | inputs as given | inputs in force | use of each reading |

NaN stands for a value that was not given.
"""

import math
import reprlib
from collections.abc import Mapping
from numbers import Real

import numpy as np

from estimator.errors import SampleError
from kkt.compiled import Floats
from plant_models import Model
from plant_models.suggestions import did_you_mean

TIME = 0
# A reading's use: it counts; it is missing, out of range or frozen; it is absurdly far from its prediction.
USED, UNUSED, ABSURD = 1.0, 0.0, -1.0


class SampleRows:
    def __init__(self, model: Model) -> None:
        sensors, inputs = len(model.sensors), len(model.inputs)
        self.readings = slice(1, 1 + sensors)
        self.given = slice(self.readings.stop, self.readings.stop + inputs)
        self.inputs = slice(self.given.stop, self.given.stop + inputs)
        self.uses = slice(self.inputs.stop, self.inputs.stop + sensors)
        self._columns = {name: 1 + i for i, name in enumerate([*model.sensors, *model.inputs])}
        self._blank = [math.nan] * self.inputs.stop + [UNUSED] * sensors

    def read(self, time: float, values: Mapping[str, float | None]) -> Floats:
        if type(values) is not dict and not isinstance(values, Mapping):
            raise SampleError(f"values is {reprlib.repr(values)}. Give a mapping from names to numbers.")
        row, columns = self._blank.copy(), self._columns
        row[TIME] = time
        for name, value in values.items():
            if name not in columns:
                hint = did_you_mean(str(name), columns)
                raise SampleError(f'values has "{name!s:.100}", which is not a sensor or an input.{hint}')
            if type(value) is float and math.isfinite(value):
                row[columns[name]] = value
            elif value is not None:
                row[columns[name]] = finite_number(f"values.{name}", value, "or null for no reading")
        return np.array(row)

    def hold_inputs(self, samples: Floats, first: int) -> None:
        """Work out the inputs in force again, from row `first` on."""
        for k in range(first, len(samples)):
            given = samples[k, self.given]
            held = samples[max(k - 1, 0), self.inputs]
            samples[k, self.inputs] = np.where(np.isnan(given), held, given)


def finite_number(place: str, value: object, alternative: str) -> float:
    try:
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    except OverflowError:
        raise SampleError(f"{place} is too large. Give a finite number, {alternative}.") from None
    raise SampleError(f"{place} is {reprlib.repr(value)}. Give a finite number, {alternative}.")
