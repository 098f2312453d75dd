"""The array types in annotations, and read-only arrays for compiled code and for sharing."""

from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]

_LONGEST_SHARED = 2**20


def plain(array: NDArray[Any], dtype: Any = float) -> NDArray[Any]:
    """A contiguous, read-only view or copy, so that compiled code meets one type of array."""
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


def addresses(columns: Iterable[Any], size: int | None = None, types: Any = None) -> Ints:
    found = []
    for column in columns:  # the kernel trusts what it is given
        if size is not None and column.shape != (size,):
            raise TypeError("a column must have one entry a row")
        if not column.flags.c_contiguous or (types and column.dtype not in types):
            raise TypeError("a column must be contiguous, and of a type that the kernel reads")
        found.append(column.ctypes.data)
    return np.array(found, np.int64)


def constant(value: float, size: int) -> Floats:
    """Shared between batches, so it cannot be written to."""
    if size > _LONGEST_SHARED:
        return plain(np.full(size, value))
    return _filled(value, 1 << max(size - 1, 0).bit_length())[:size]


def is_constant(array: Floats) -> bool:
    """Whether it is known, without reading it, to be a `constant` of 0 or 1."""
    if not len(array) or array.flags.writeable or array[0] not in (0, 1):
        return False
    return array.base is constant(float(array[0]), len(array)).base


def counting(size: int) -> Ints:
    """0, 1, ..., shared as a constant is."""
    return np.arange(size) if size > _LONGEST_SHARED else _counted()[:size]


@cache
def _counted() -> Ints:
    numbers = np.arange(_LONGEST_SHARED)
    numbers.flags.writeable = False
    return numbers


@lru_cache(maxsize=8)
def _filled(value: float, size: int) -> Floats:
    return plain(np.full(size, value))
