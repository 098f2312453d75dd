"""The compiled count of rows and mass in the cells of `dsub.sampling.strata.Cells`."""

from __future__ import annotations

import numpy as np

from dsub.compiling import Array, compiled


@compiled
def add_to_cells(values: Array, scores: Array, gain: float, bits: int, totals: Array) -> Array:
    """A float's leading bits rise with it and follow its logarithm, so they number the cells."""
    half, cells = len(totals) // 2, np.empty(len(values), np.int32)
    for i in range(len(values)):
        leading = np.float64(abs(values[i]) * gain + 1.0).view(np.int64) >> (52 - bits)
        step = max(0, min(int(leading) - (1023 << bits), half - 1))
        cells[i] = half + step if values[i] >= 0 else half - 1 - step
    for i in range(len(values)):
        totals[np.uint32(cells[i]), 0] += 1.0
        totals[np.uint32(cells[i]), 1] += scores[i]
    return cells
