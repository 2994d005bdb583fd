"""Names for arrays. A field of a struct needs one that gives the dtype and the number of axes."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[Any]
Flags = NDArray[np.bool_]
Records = NDArray[Any]  # a structured array, whose fields a kernel reads by name

Vector = Annotated[Floats, np.float64, 1]
Matrix = Annotated[Floats, np.float64, 2]
Matrices = Annotated[Floats, np.float64, 3]
Blocks = Annotated[Floats, np.float64, 4]
Mask = Annotated[Flags, np.bool_, 1]
Integers = Annotated[Indices, np.intp, 1]
IntegerTable = Annotated[Indices, np.intp, 2]
# Unsigned indices spare a kernel the test for a negative one.
Places = Annotated[Indices, np.uint32, 1]
PlaceTable = Annotated[Indices, np.uint32, 2]
