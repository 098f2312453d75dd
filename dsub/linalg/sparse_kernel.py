"""The kernel's work on factors, for one block of rows.

A row's codes are those of its batch's own dictionary. All that it adds to a sparse column's sums is
first written side by side, so that it takes one vector instruction to add it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dsub.compiling import Array, compiled, inner
from dsub.linalg.intrinsics import add_lanes, integers, pointer, row
from dsub.linalg.kernel_types import LANES, SLOPE


@inner
def add_effects(
    sparse: Any, layout: Any, start: int, size: int, at: Array, eta: Array, reach: Array
) -> None:
    """Find each row's sparse columns, and add their effects to `eta`.

    `reach` gets the sum of those entries' lengths, which bounds the length of their sum.
    """
    effects, roots = row(layout.effects, 0), row(sparse.roots, 0)
    for i in range(size):
        reach[i] = 0
    for f in range(len(sparse.blocks)):
        codes = integers(sparse.blocks[f, 0] + 4 * start, np.int32)
        table, slots = integers(sparse.blocks[f, 1], np.int32), row(sparse.slots, f)
        x = pointer(at[len(layout.centre) + f])
        for i in range(size):
            slots[i] = slot = table[codes[i]]
            eta[i] += effects[slot] * x[i]
            reach[i] += roots[slot] * abs(x[i])


@inner
def add_leverage(sparse: Any, near: int, d: int, work: Any) -> None:
    """Add, for the rows in `work.near`, the terms of uᵀ metric u in which a sparse column is."""
    for f in range(len(sparse.blocks)):
        slots, x = row(sparse.slots, f), pointer(work.addresses[d + f])
        for k in range(near):
            i = row(work.near, 0)[k]
            cross, square = row(sparse.cross_metric, slots[i]), row(sparse.metric, slots[i])
            others = 0.0
            for j in range(d):
                others += cross[j] * row(work.z, j)[i]
            for g in range(f):
                others += square[row(sparse.slots, g)[i]] * pointer(work.addresses[d + g])[i]
            row(work.leverage, 0)[i] += x[i] * (2 * others + x[i] * square[slots[i]])


@inner
def add_gram(
    sparse: Any, size: int, d: int, work: Any, weights: Any, levels: Array, pairs: Array
) -> None:
    """Add the entries of Σ slope·u and Σ weight·uuᵀ in which a sparse column takes part."""
    by_row, written = row(sparse.by_row, 0), 0
    for group in range(len(levels)):
        sums = row(levels, group)
        for f in range(len(sparse.blocks)):
            slots, entries = row(sparse.slots, f), work.addresses[d + f]
            # The blocks of indicators share their column of ones, and so what they add.
            if f == 0 or entries != written:
                _side_by_side(group, size, d, work, weights, pointer(entries), by_row)
                written = entries
            for i in range(size):
                add_lanes(sums, slots[i], by_row, i)
    square, width = row(pairs, 0), len(pairs)
    for f in range(len(sparse.blocks)):
        slots, x = row(sparse.slots, f), pointer(work.addresses[d + f])
        for g in range(f):
            others, other_x = row(sparse.slots, g), pointer(work.addresses[d + g])
            for i in range(size):
                square[slots[i] * width + others[i]] += weights[i] * x[i] * other_x[i]


@inner
def _side_by_side(group: int, size: int, d: int, work: Any, weights: Any, x: Any, out: Any) -> None:
    """Of x · (slope, weight · x, weight · z), the `LANES` numbers of this group, row by row.

    Past the last column it repeats that, which no sum of ours takes in.
    """
    z, first, last, slope = work.z, LANES * group - 2, max(d - 1, 0), row(work.terms, SLOPE)
    z0, z1 = row(z, max(first, 0)), row(z, min(max(first + 1, 0), last))
    z2, z3 = row(z, min(first + 2, last)), row(z, min(first + 3, last))
    z4, z5 = row(z, min(first + 4, last)), row(z, min(first + 5, last))
    z6, z7 = row(z, min(first + 6, last)), row(z, min(first + 7, last))
    for i in range(size):
        entry, r, u, v = x[i], slope[i], z0[i], z1[i]
        w = weights[i] * entry
        lanes = w * z2[i], w * z3[i], w * z4[i], w * z5[i], w * z6[i], w * z7[i]
        out[LANES * i] = w * u if group else r * entry
        out[LANES * i + 1] = w * (v if group else entry)
        for k in range(LANES - 2):
            out[LANES * i + 2 + k] = lanes[k]


@inner
def add_rates(sparse: Any, start: int, size: int, terms: Array, first: int) -> None:
    """Count each code's rows, and add up by code the `terms` from `first` on."""
    rates = len(terms) - first
    for f in range(len(sparse.factors)):
        codes = integers(sparse.factors[f, 0] + 4 * start, np.int32)
        counts = integers(sparse.factors[f, 1], np.int64)
        sums = pointer(sparse.factors[f, 2])
        if not sparse.factors[f, 2]:
            for i in range(size):
                counts[codes[i]] += 1
            continue
        third, fourth = row(terms, first), row(terms, first + 1)
        for i in range(size):
            code = codes[i]
            counts[code] += 1
            sums[rates * code] += third[i]
            sums[rates * code + 1] += fourth[i]
            if rates > 2:
                sums[rates * code + 2] += row(terms, first + 2)[i]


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
