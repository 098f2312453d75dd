"""Empirical likelihood weights for a sample with known inclusion probabilities φ.

Equations are those of Fan, Liu, Liu and Qin, "Nearly optimal capture-recapture sampling and
empirical likelihood weighting estimation for M-estimation with big data".
"""

from __future__ import annotations

import numpy as np

from dsub.arrays import Floats
from dsub.linalg.matrix import whitening

_MAX_ITERATIONS = 200


def calibrated_weights(probabilities: Floats, columns: Floats, totals: Floats) -> Floats | None:
    """The weights w that maximise Σ log wᵢ subject to Σ wᵢzᵢ = totals; None if there are none.

    The (rows, k) columns z must span 1 and φ. Then wᵢ = 1 / δᵀzᵢ is N times the p̂ᵢ of equation
    8, and δ minimises the dual δᵀtotals - Σ log δᵀzᵢ. The dual is self-concordant, so damped
    Newton steps stay in its domain and reach its minimum, if there is one. They start from 1 / φ.
    """
    expanded = columns / probabilities[:, None]
    # The squares of larger numbers would overflow.
    if not np.abs(np.r_[expanded.ravel(), totals]).max() < 1e150:
        return None
    change = whitening(expanded)
    axes, wanted = expanded @ change, totals @ change
    ratios = np.ones(len(probabilities))  # δᵀz / φ

    for _ in range(_MAX_ITERATIONS):
        scaled = axes / ratios[:, None]
        gap = scaled.sum(axis=0) - wanted
        try:
            step = np.linalg.solve(scaled.T @ scaled, gap)
        except np.linalg.LinAlgError:
            return None
        moves = scaled @ step
        decrement = float(np.linalg.norm(moves))
        ratios = ratios * (1 + moves * _length(moves, float(step @ wanted), decrement))
        # Weights this extreme mean that the totals are outside the convex hull, or on its edge.
        if not ratios.max() < 1e12:
            return None
        if decrement < 1e-6:
            weights = 1 / (ratios * probabilities)
            # A column that the sample cannot tell from the others may still ask for more.
            is_met = np.abs(weights @ columns - totals) <= 1e-4 * (weights @ np.abs(columns))
            return weights if is_met.all() else None
    return None


def _length(moves: Floats, slope: float, decrement: float) -> float:
    """The share of a Newton step to take: at least 1 / (1 + decrement), which is always safe."""
    length = 1.0
    while length > 1 / (1 + decrement) and decrement > 0.25:
        if length * moves.min() > -1:
            fall = np.log1p(length * moves).sum() - length * slope
            if fall > 0.25 * length * decrement**2:
                return length
        length /= 2
    return max(length, 1 / (1 + decrement))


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
