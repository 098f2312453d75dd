"""Products and sums by group, compiled.

`columns` are the addresses of (rows,) float64 columns. The terms come first, padded to whole
tiles, and `centre` has an entry for each of those. `groups` holds each row's group.
"""

from __future__ import annotations

import numpy as np

from dsub.compiling import Array, compiled, inner
from dsub.linalg import tiles
from dsub.linalg.intrinsics import pointer
from dsub.linalg.kernel_types import BLOCK, TILE

# A block is filled up with zeros to a multiple of so many rows, which vector loops take whole.
_STRIDE = 32


@compiled
def add_products(
    columns: Array, centre: Array, groups: Array, coefficients: Array, eta: Array
) -> None:
    """eta += each centred row's product with its group's coefficients."""
    for j in range(0, len(centre), TILE):
        x, y, z = pointer(columns[j]), pointer(columns[j + 1]), pointer(columns[j + 2])
        a, b, c, first = centre[j], centre[j + 1], centre[j + 2], np.uint64(j)
        for i in range(len(groups)):
            own = coefficients[groups[i], first:]
            eta[i] += (x[i] - a) * own[0] + (y[i] - b) * own[1] + (z[i] - c) * own[2]


@compiled
def add_sums(
    columns: Array,
    centre: Array,
    groups: Array,
    whitening: Array,
    sums: tuple[Array, ...],
    longest: Array,
    totals: Array,
    room: tuple[Array, Array, Array, Array],
) -> None:
    """Add up each group's rows u = whitening @ (terms − centre), for a lower triangle.

    After the terms, the columns are a slope, a scale, a weight for each of `sums`, and one for
    each row of the (any, groups) `totals`. sums[k][group] gains Σ weight·uuᵀ, in the tiles on and
    below the diagonal. The first gains Σ slope·uᵀ as one more row. `longest` is max scale·‖u‖².

    `room` is three blocks, and (columns, any) for a piece of the rows in their groups' order.
    """
    centred, u, scratch, piece = room
    terms, length, row = len(centre), piece.shape[1], centred[0]
    starts, places = np.empty(len(longest) + 1, np.int64), np.empty(length, np.uint32)
    for done in range(0, len(groups), length):
        _sort(columns, centre, done, groups[done : done + length], starts, places, piece)
        for group in range(len(longest)):
            for first in range(starts[group], starts[group + 1], BLOCK):
                size = min(BLOCK, starts[group + 1] - first)
                filled = size + -size % _STRIDE
                for j in range(terms):
                    _copy(piece[j, first:], size, filled, centred[j])
                tiles.multiply(whitening, centred, filled, u, True)
                tiles.column_products(u, u, scratch[0], row[:filled])
                scales, longer = piece[terms + 1, first:], 0
                for i in range(size):  # a count takes a vector, which a maximum does not
                    longer += not row[i] * scales[i] <= longest[group]
                for i in range(size if longer else 0):
                    longest[group] = np.maximum(longest[group], row[i] * scales[i])
                for k in range(len(sums)):
                    _copy(piece[terms + 2 + k, first:], size, filled, row)
                    tiles.add_gram(u, row, filled, scratch, sums[k][group])
                _copy(piece[terms, first:], size, filled, row)
                for j in range(terms):
                    x, total = u[j], 0.0
                    for i in range(filled):
                        total += row[i] * x[i]
                    sums[0][group, terms, j] += total
                for k in range(len(totals)):
                    x, total = piece[terms + 2 + len(sums) + k, first:], 0.0
                    for i in range(size):
                        total += x[i]
                    totals[k, group] += total


@inner
def _sort(
    columns: Array,
    centre: Array,
    done: int,
    groups: Array,
    starts: Array,
    places: Array,
    piece: Array,
) -> None:
    """Lay out the rows from `done` on by group, and note where each group `starts`."""
    for group in range(len(starts)):
        starts[group] = 0
    for i in range(len(groups)):
        places[i] = starts[groups[i] + 1]
        starts[groups[i] + 1] += 1
    for group in range(1, len(starts)):
        starts[group] += starts[group - 1]
    for i in range(len(groups)):
        places[i] += starts[groups[i]]
    for j in range(len(columns)):
        x, out = pointer(columns[j] + 8 * done), piece[j]
        middle = centre[j] if j < len(centre) else 0.0
        for i in range(len(groups)):
            out[places[i]] = x[i] - middle


@inner
def _copy(source: Array, size: int, filled: int, target: Array) -> None:
    for i in range(size):
        target[i] = source[i]
    rest = target[size:filled]
    for i in range(len(rest)):
        rest[i] = 0.0
