"""The digits of a sandwich: how much rounding its sums carry, and the rows that make them anew.

Where one level's scores are far smaller than another's, its variance is the small difference of
large sums. With weights of 1 and 3,000 that already takes all the digits of float32.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from dsub.arrays import Floats
from dsub.families.base import RowTerms
from dsub.linalg.design import Observations
from dsub.linalg.matrix import Matrix

#: The share by which a long sum may be off, by the precision in which its blocks were added up.
ROUNDING: dict[Any, float] = {np.float32: 2e-6, np.float64: 1e-13}
#: A variance has lost its digits if rounding may be this share of it.
LOST_DIGITS = 0.005


def rounding_of(gram: Floats, precision: Any) -> Floats:
    """A matrix E such that rounding has changed no form uᵀ gram u by more than about uᵀEu."""
    return np.diag(ROUNDING[precision] * np.abs(np.diag(gram)))


def score_rows(
    matrix: Matrix, terms: RowTerms, observed: Observations, sampling_weights: Floats | float = 1.0
) -> Iterator[Floats]:
    """Blocks of rows u for which Σ uuᵀ is the Gram matrix "scores"."""
    if terms.slope.ndim == 1:  # a quantile's scores are not its squared slopes
        return matrix.scaled_rows(np.sqrt(sampling_weights * terms.grams["scores"]))
    repeats = 1.0 if observed.repeats is None else observed.repeats
    return matrix.scaled_rows(np.sqrt(sampling_weights / repeats) * terms.slope)
