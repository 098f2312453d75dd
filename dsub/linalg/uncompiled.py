"""NumPy in place of compiled code, for a fit that would be done before the compiler is.

The size of the table decides, and never the state of the cache, so that a fit repeats exactly.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from dsub.arrays import Floats
from dsub.linalg.kernel_types import LEAST_ETA, LOGIT

is_preferred = ContextVar("is_preferred", default=False)


@contextmanager
def preferred() -> Iterator[None]:
    token = is_preferred.set(True)
    try:
        yield
    finally:
        is_preferred.reset(token)


@np.errstate(over="ignore", invalid="ignore")
def differentiate(kind: int, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
    """As `losses.differentiate`, for the logit and Poisson losses."""
    if kind != LOGIT:
        mean = np.exp(np.maximum(eta, LEAST_ETA))
        return (miss := mean - y) + y * (np.log(y + (y == 0)) - eta), miss, mean
    odds, miss = np.exp(np.maximum(-np.abs(eta), LEAST_ETA)), (eta > 0) - y
    larger = 1 / (1 + odds)
    smaller = odds * larger
    return np.log1p(odds) + miss * eta, miss + np.copysign(smaller, 0.0 - eta), larger * smaller


def compressed_gram(sparse: Any, dense: Floats, weights: Floats) -> Floats:
    """As `sparse_kernel.add_compressed_gram`."""
    weighted = sparse.copy()
    weighted.data *= np.repeat(weights, np.diff(sparse.indptr))
    return np.hstack([weighted.T @ dense, (weighted.T @ sparse).toarray()])
