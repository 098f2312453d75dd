"""The best weights on given points: a continuous design, with or without a cap on each weight."""

from __future__ import annotations

import numpy as np

from dsub.arrays import Floats
from dsub.selection.designs.criteria import Criterion, Merit, information_of, squares

_MOST_STEPS = 400
# A step may lose ground against the last few, which is what makes spectral steps fast.
_MEMORY = 8


def best_weights(
    points: Floats,
    criterion: Criterion,
    ridge: Floats,
    *,
    size: int = 1,
    start: Floats | None = None,
    gap: float = 1e-4,
) -> tuple[Floats, Merit]:
    """Weights that sum to 1, are at most 1 / `size`, and come within `gap` of the best such.

    `ridge` is a little information that keeps the matrix regular. The method is the spectral
    projected gradient (Birgin, Martínez and Raydan), scaled by the Hessian's diagonal. From equal
    weights it treats like points alike, so an optimum that is not unique comes out spread.
    """

    def merit_at(weights: Floats) -> Merit:
        return Merit.of(information_of(points, weights) + ridge, criterion)

    weights = np.full(len(points), 1 / len(points)) if start is None else start
    merit = merit_at(weights)
    slopes, length, values = merit.sensitivity(points), 0.1, [merit.value]
    for _ in range(_MOST_STEPS):
        if merit.ceiling(slopes, size) <= merit.value * (weights @ slopes) * (1 + gap):
            break
        curvatures = slopes * squares(points @ merit.whitening)
        curvatures = np.maximum(curvatures, 1e-3 * (weights @ curvatures))
        move = _projected(weights, slopes, length / curvatures, 1 / size) - weights
        least = min(values[-_MEMORY:])
        for _ in range(40):
            merit = merit_at(weights + move)
            if merit.value >= least * (1 + 1e-4 * (move @ slopes)):
                break
            move /= 3
        weights, before, slopes = weights + move, slopes, merit.sensitivity(points)
        values.append(merit.value)
        bend = move @ (before - slopes)
        length = float(np.clip(curvatures @ move**2 / bend, 1e-8, 1e4)) if bend > 0 else 1.0
    return weights, merit


def _projected(weights: Floats, slopes: Floats, steps: Floats, cap: float) -> Floats:
    """clip(weights + steps · (slopes − λ), 0, cap), with the λ that makes them sum to 1."""
    empty = slopes + weights / steps
    knots = np.concatenate([empty, empty - cap / steps])
    order = np.argsort(-knots)
    knots, rates = knots[order], np.cumsum(np.concatenate([steps, -steps])[order])
    totals = np.concatenate([[0.0], np.cumsum(np.maximum(rates[:-1], 0) * -np.diff(knots))])
    moved = np.clip(steps * (empty - np.interp(1.0, totals, knots)), 0, cap)
    return np.asarray(moved / moved.sum())
