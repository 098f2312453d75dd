"""The array types in annotations, and the one that compiled code takes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]


def plain(array: Floats) -> Floats:
    """A contiguous, read-only view or copy, so that compiled code meets one type of array."""
    view = np.ascontiguousarray(array, float).view()
    view.flags.writeable = False
    return view
