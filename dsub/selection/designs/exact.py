"""From a continuous design to a whole number of runs: rounding, and the exchange algorithm."""

from __future__ import annotations

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.selection.designs.criteria import Criterion, Merit, squares

# Each exchange weighs the weakest members against the strongest outsiders.
_MEMBERS = 128
_OUTSIDERS = 1024
_LEAST_GAIN = 1e-6
_MOST_EXCHANGES = 2000


def efficient_rounding(weights: Floats, size: int) -> Ints:
    """Runs for each point by Pukelsheim and Rieder's efficient rounding.

    The weights must be above 0, and no more in number than `size`.
    """
    counts = np.ceil((size - len(weights) / 2) * weights).astype(np.int64)
    while counts.sum() < size:
        counts[np.argmin(counts / weights)] += 1
    while counts.sum() > size:
        counts[np.argmax((counts - 1) / weights)] -= 1
    return counts


def exchange(
    points: Floats, weights: Floats, size: int, criterion: Criterion, ridge: Floats
) -> Ints:
    """`size` distinct points, by Fedorov's exchanges from a rounding of the continuous design.

    No weight may exceed 1 / `size`. `ridge` is a little information, so that a singular start
    can be left.
    """
    chosen = np.zeros(len(points), bool)
    chosen[_systematic(points, weights, size)] = True
    for _ in range(_MOST_EXCHANGES if size < len(points) else 0):
        merit = Merit.of(points[chosen].T @ points[chosen] + size * ridge, criterion)
        order = np.argsort(merit.sensitivity(points))
        members = order[chosen[order]][:_MEMBERS]
        outsiders = order[~chosen[order]][-_OUTSIDERS:]
        gains = _gains(points[members], points[outsiders], merit, criterion)
        leaving, entering = np.unravel_index(np.argmax(gains), gains.shape)
        if gains[leaving, entering] < _LEAST_GAIN:
            break
        chosen[members[leaving]], chosen[outsiders[entering]] = False, True
    return np.flatnonzero(chosen)


def _systematic(points: Floats, weights: Floats, size: int) -> Ints:
    """Equal steps through the weights, along a line on which equal points lie together."""
    order = np.argsort(points @ np.sqrt(np.arange(2.0, points.shape[1] + 2)), kind="stable")
    hit = np.diff(np.floor(np.cumsum(weights[order] * size) + 0.5), prepend=0.0) > 0
    return order[np.lexsort((-weights[order], ~hit))[:size]]


def _gains(members: Floats, outsiders: Floats, merit: Merit, criterion: Criterion) -> Floats:
    """(members, outsiders): the share by which putting x for u improves the criterion.

    With d(u, x) = uᵀM⁻¹x the determinant is multiplied by r = (1 − d(u,u))(1 + d(x,x)) + d(u,x)².
    With a(u, x) = uᵀM⁻²x the trace of the inverse falls by
    ((1 − d(u,u)) a(x,x) + 2 d(u,x) a(u,x) − (1 + d(x,x)) a(u,u)) / r.
    """
    u, x = members @ merit.whitening, outsiders @ merit.whitening
    without, beside, cross = 1 - squares(u)[:, None], 1 + squares(x), u @ x.T
    ratio = without * beside + cross**2
    if criterion == "D":
        return np.asarray((ratio - 1) / members.shape[1])
    u, x = members @ merit.gradient, outsiders @ merit.gradient
    fall = without * squares(x) + 2 * cross * (u @ x.T) - squares(u)[:, None] * beside
    return np.where(ratio > 1e-4, fall / np.maximum(ratio, 1e-4), 0.0)
