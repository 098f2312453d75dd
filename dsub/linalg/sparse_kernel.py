"""The kernel's work on sparse columns, which are those of factors.

A block's dense rows come as `by_row`, so that each is added to its level's sums in a few vector
instructions.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dsub.compiling import Array, compiled, inner
from dsub.linalg.intrinsics import add_row, dot_rows, pointer


@inner
def add_leverage(sparse: Any, start: int, layout: Any, by_row: Array, out: Array) -> None:
    """out += the terms of uᵀ metric u in which a sparse column takes part."""
    cross, square = layout.cross_metric, layout.sparse_metric
    for f in range(len(sparse.values)):
        x, slot = pointer(sparse.values[f] + 8 * start), sparse.slots[f, start:]
        for i in range(len(out)):
            level = np.uint32(slot[i])
            out[i] += x[i] * (2 * dot_rows(cross, level, by_row, i) + x[i] * square[level, level])
        for g in range(f):
            other_x, other = pointer(sparse.values[g] + 8 * start), sparse.slots[g, start:]
            for i in range(len(out)):
                out[i] += 2 * x[i] * other_x[i] * square[np.uint32(slot[i]), np.uint32(other[i])]


@inner
def add_gradient(sparse: Any, start: int, slope: Array, out: Array) -> None:
    for f in range(len(sparse.values)):
        x, slot = pointer(sparse.values[f] + 8 * start), sparse.slots[f, start:]
        for i in range(len(slope)):
            out[np.uint32(slot[i])] += slope[i] * x[i]


@inner
def add_gram(
    sparse: Any, start: int, weights: Array, by_row: Array, cross: Array, square: Array
) -> None:
    """Add the entries of Σ weight·uuᵀ in which a sparse column takes part."""
    for f in range(len(sparse.values)):
        x, slot = pointer(sparse.values[f] + 8 * start), sparse.slots[f, start:]
        for i in range(len(weights)):
            level, weight = np.uint32(slot[i]), weights[i] * x[i]
            add_row(cross, level, by_row, i, weight)
            square[level, level] += weight * x[i]
        for g in range(f):
            other_x, other = pointer(sparse.values[g] + 8 * start), sparse.slots[g, start:]
            for i in range(len(weights)):
                square[np.uint32(slot[i]), np.uint32(other[i])] += weights[i] * x[i] * other_x[i]


@compiled
def add_compressed_gram(
    starts: Array, columns: Array, entries: Array, dense: Array, weights: Array, out: Array
) -> None:
    """The last rows of a sample's Gram matrix, those of its compressed sparse rows."""
    d = dense.shape[1]
    for i in range(len(weights)):
        for first in range(starts[i], starts[i + 1]):
            row, weight = out[columns[first]], weights[i] * entries[first]
            for j in range(d):
                row[j] += weight * dense[i, j]
            for second in range(starts[i], starts[i + 1]):
                row[d + columns[second]] += weight * entries[second]
