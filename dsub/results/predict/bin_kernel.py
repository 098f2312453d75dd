"""Sums by group and bin, compiled."""

from __future__ import annotations

import numpy as np

from dsub.compiling import Array, compiled


@compiled
def add_to_bins(
    groups: Array, values: Array, scale: float, low: float, sums: tuple[Array, ...], out: Array
) -> None:
    """out[group, ⌊value · scale⌋ − low] gains the row's sums, and then 1. It checks no index."""
    for i in range(len(values)):
        group, place = np.uint64(groups[i]), np.uint64(np.floor(values[i] * scale) - low)
        for k in range(len(sums)):
            out[group, place, k] += sums[k][i]
        out[group, place, len(sums)] += 1
