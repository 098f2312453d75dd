"""Wald tests and intervals."""

from __future__ import annotations

import numbers

import numpy as np

from dsub.errors import DsubError
from dsub.results.record import Record


def degrees(record: Record) -> float:
    """Of the statistics' t distribution: infinite but for least squares with model errors."""
    exact = record.family.quadratic and not record.robust
    return record.tally.used - record.rank if exact else np.inf


def critical_value(record: Record, alpha: float) -> float:
    """How many standard errors an interval at level 1 - `alpha` reaches to each side."""
    from scipy.special import stdtrit

    if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
        raise DsubError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    return -float(stdtrit(degrees(record), alpha / 2))
