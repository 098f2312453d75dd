"""The deviance, on any rows, of a GLM with an intercept and the offset alone. One pass gives it.

The difference of a GLM's loss at two predictors is linear in the response. So the rows' loss at
one fixed intercept, and their mean response at each offset, give their loss at any other.
"""

from __future__ import annotations

import numpy as np

from dsub.arrays import Floats
from dsub.families.base import Family
from dsub.families.glm import as_glm

#: Offsets are pooled in bins of this width, which moves the deviance in its seventh digit.
OFFSET_WIDTH = 2.0**-10
_MOST_STEPS, _LOST_DIGITS = 30, 1e-11


def fixed_intercept(family: Family) -> float:
    """That of the mean 1/2, which every link allows."""
    return float(family.start(np.array([0.5]), np.zeros(1), np.ones(1))[0])


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def null_deviance(family: Family, loss: float, weights: Floats, y: Floats, offset: Floats) -> float:
    """From the rows' `loss` at the fixed intercept, and each bin's weight and means."""
    within = loss - float(weights @ family.derivatives(y, fixed_intercept(family) + offset).loss)
    least = within + (_least_loss(family, within, weights, y, offset) if len(y) > 1 else 0.0)
    # The responses are all alike, or differ only in the digits that this difference has lost.
    return 2 * least if least > _LOST_DIGITS * loss else np.nan


def _least_loss(family: Family, within: float, weights: Floats, y: Floats, offset: Floats) -> float:
    """The bins' loss at their best intercept, by Fisher scoring."""
    eta = np.average(family.start(y, offset, weights), weights=weights) + offset
    for _ in range(_MOST_STEPS):
        here, information = family.derivatives(y, eta), weights @ as_glm(family).fisher(eta)
        loss, slope = float(weights @ here.loss), weights @ here.slope
        if slope**2 <= 1e-12 * information * (within + loss):
            return loss
        eta = eta - slope / information
    return np.nan
