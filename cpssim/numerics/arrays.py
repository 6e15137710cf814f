"""Names for the array types in annotations."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Bits = NDArray[np.int8]
Records = NDArray[np.void]

NO_BIT = -1
"""In an array of bits: nothing was sent, or nothing arrived."""
NEVER = 2**62
"""A step, tick or count that no run reaches."""
