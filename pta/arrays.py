"""The types of arrays. An `Array` is real or complex, as the problem is."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Averages = dict[str, Array]  # by the text of each average
