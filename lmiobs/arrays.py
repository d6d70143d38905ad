"""Array types shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
# Whatever a user may pass for numbers: a number, a list, an array of any real type, a sparse matrix, a frame.
Numbers: TypeAlias = Any


def frozen(array: Array) -> Array:
    """Make `array` read-only and return it."""
    array.setflags(write=False)
    return array
