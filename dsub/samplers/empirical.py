"""Empirical likelihood weights for a sample with known inclusion probabilities φ.

Equations are those of Fan, Liu, Liu and Qin, "Nearly optimal capture-recapture sampling and
empirical likelihood weighting estimation for M-estimation with big data".
"""

from __future__ import annotations

import numpy as np

from dsub.arrays import Floats
from dsub.core.minimise import Objective, minimise
from dsub.families.base import Derivatives, Family
from dsub.linalg.matrix import Matrix, whitening


class _Barrier(Family):
    """−log η, which is NaN for a step that leaves its domain."""

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        return Derivatives(-np.log(eta), -1 / eta, 1 / eta**2)

    def reach(self, eta: Floats, derivatives: Derivatives) -> Floats:
        return eta


def calibrated_weights(probabilities: Floats, columns: Floats, totals: Floats) -> Floats | None:
    """The weights w that maximise Σ log wᵢ subject to Σ wᵢzᵢ = totals; None if there are none.

    The (rows, k) columns z must span 1 and φ. Then wᵢ = 1 / δᵀzᵢ is N times the p̂ᵢ of equation
    8, and δ minimises the dual δᵀtotals - Σ log δᵀzᵢ. The search starts from w = 1 / φ.
    """
    expanded = columns / probabilities[:, None]
    # The squares of larger numbers would overflow.
    if not np.abs(np.r_[expanded.ravel(), totals]).max() < 1e150:
        return None
    change = whitening(expanded)
    axes, ones, identity = expanded @ change, np.ones(len(columns)), np.eye(change.shape[1])
    dual = Objective(
        Matrix(axes, None), _Barrier(), ones, ones, ones, totals @ change, 0 * identity
    )
    position, converged = minimise(dual, identity, 1.0)
    ratios = 1 + axes @ position  # δᵀz / φ
    # Weights this extreme mean that the totals are outside the convex hull, or on its edge.
    if not (converged and ratios.max() < 1e12):
        return None
    weights = 1 / (ratios * probabilities)
    # A column that the sample cannot tell from the others may still ask for more.
    is_met = np.abs(weights @ columns - totals) <= 1e-4 * (weights @ np.abs(columns))
    return weights if is_met.all() else None


def fallback_weights(probabilities: Floats, rows: int) -> Floats:
    """The weights that maximise equation 4 under equation 5, with the mean of φ unknown.

    They are 1 / (φ + δ(1 - φ)), with the δ that makes them add up to the table's rows.
    """
    from scipy.optimize import brentq

    def weights(shift: float) -> Floats:
        return 1 / (probabilities + shift * (1 - probabilities))

    least = probabilities.min()
    if least == 1:
        return np.full(len(probabilities), rows / len(probabilities))
    # At this shift the least likely row alone outweighs the table.
    lowest = (0.5 / rows - least) / (1 - least)
    return weights(brentq(lambda shift: weights(shift).sum() - rows, lowest, 1.0, xtol=1e-18))
