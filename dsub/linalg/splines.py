"""Cubic spline bases as polynomial pieces, with the penalties on their wiggliness.

They are those of Wood, "Generalized additive models: an introduction with R", chapter 5. Each
basis adds up to 1, and no penalty charges for a constant.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dsub.arrays import Floats, plain


class Spline(NamedTuple):
    #: (pieces − 1,) where one piece ends and the next starts. The outer two are straight lines.
    breaks: Floats
    #: (pieces, columns, 4) the coefficients of the powers of x less the piece's left end. The first
    #: piece has none, and counts from its right end.
    powers: Floats
    #: (rank, columns) R, for which the penalty is ‖Rθ‖². Its largest singular value is 1.
    root: Floats
    is_cyclic: bool

    def columns(self, x: Floats) -> Floats:
        """(columns, rows)"""
        from dsub.linalg.spline_kernel import evaluate

        low, high = self.breaks[[0, -1]]
        if self.is_cyclic and len(x) and not low <= x.min() <= x.max() <= high:
            x = low + (x - low) % (high - low)
        evaluate(plain(x), self.breaks, self.powers, out := np.empty((len(self.root.T), len(x))))
        return out


@lru_cache(maxsize=64)
def spline(kind: str, knots: tuple[float, ...]) -> Spline:
    """ "cr" and "cc" have their values at the knots as coefficients, and "ps" is of B-splines."""
    from scipy.interpolate import BSpline, CubicSpline

    breaks, count = np.array(knots), len(knots)
    if kind == "ps":
        beyond = np.arange(1, 4) * (breaks[1] - breaks[0])
        curves = BSpline(
            np.r_[breaks[0] - beyond[::-1], breaks, breaks[-1] + beyond], np.eye(count + 2), 3
        )
    elif kind == "cc":
        curves = CubicSpline(breaks, np.eye(count - 1)[[*range(count - 1), 0]], bc_type="periodic")
    else:
        curves = CubicSpline(breaks, np.eye(count), bc_type="natural")
    ends = np.r_[breaks[0], breaks]
    powers = np.stack([curves(ends, k) / [1, 1, 2, 6][k] for k in range(4)], axis=-1)
    powers[[0, -1], :, 2:] = 0
    if kind == "ps":
        rows = np.diff(np.eye(count + 2), 2, axis=0)
    else:  # ∫ f″², by Gauss's rule with two points in each piece
        widths = np.repeat(np.diff(breaks), 2)
        points = np.repeat(breaks[:-1], 2) + widths * np.tile(
            0.5 + np.r_[-1, 1] / 12**0.5, count - 1
        )
        rows = curves(points, 2) * np.sqrt(widths / 2)[:, None]
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    rank = rows.shape[1] - (1 if kind == "cc" else 2)
    return Spline(breaks, powers, (sizes[:, None] / sizes[0] * directions)[:rank], kind == "cc")
