"""A `Spline`'s columns, compiled."""

from __future__ import annotations

import numpy as np

from dsub.compiling import Array, compiled
from dsub.linalg.intrinsics import row
from dsub.linalg.kernel_types import BLOCK


@compiled
def evaluate(x: Array, breaks: Array, powers: Array, out: Array) -> None:
    pieces, rests, width = np.empty(BLOCK, np.uint32), np.empty(BLOCK), 4 * len(out)
    for start in range(0, len(x), BLOCK):
        size, given = min(BLOCK, len(x) - start), row(x, start)
        for i in range(size):
            pieces[i], rests[i] = 0, given[i] - breaks[0]
        for knot in breaks:  # to compare with all, a vector at a time, is quicker than to search
            for i in range(size):
                pieces[i] += width * (given[i] >= knot)
                rests[i] = given[i] - knot if given[i] >= knot else rests[i]
        for j in range(len(out)):
            column, c = row(out[j], start), row(powers[0], j)
            for i in range(size):
                k, t = np.int64(pieces[i]), rests[i]
                column[i] = c[k] + t * (c[k + 1] + t * (c[k + 2] + t * c[k + 3]))
