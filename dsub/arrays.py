"""The array types in annotations, and read-only arrays for compiled code and for sharing."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]

_LONGEST_SHARED = 2**20


def plain(array: Floats) -> Floats:
    """A contiguous, read-only view or copy, so that compiled code meets one type of array."""
    view = np.ascontiguousarray(array, float).view()
    view.flags.writeable = False
    return view


def constant(value: float, size: int) -> Floats:
    """Shared between batches, so it cannot be written to."""
    if size > _LONGEST_SHARED:
        return plain(np.full(size, value))
    return _filled(value, 1 << max(size - 1, 0).bit_length())[:size]


@lru_cache(maxsize=8)
def _filled(value: float, size: int) -> Floats:
    return plain(np.full(size, value))
