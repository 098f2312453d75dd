"""Compilation by numba: cached on disk, and free of the GIL."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

Array = Any


def compiled(function: Callable[..., Any]) -> Any:
    """Sums may be reordered, for vector instructions. NaN and infinity keep their meaning."""
    return _compiled(function, {"reassoc", "contract", "nsz"})


def compiled_in_order(function: Callable[..., Any]) -> Any:
    """For formulas whose digits depend on the order of their steps."""
    return _compiled(function, {"contract"})


def _compiled(function: Callable[..., Any], freedoms: set[str]) -> Any:
    options = {"nogil": True, "error_model": "numpy", "fastmath": freedoms}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return numba.njit(**options)(function)
