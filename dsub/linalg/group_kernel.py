"""Sums by group, compiled. The rows are first put in the order of their groups.

`z` is (terms, rows), padded to whole tiles, and `starts` tells where each group's rows start in
it. `block` and `scratch` are room for one block each.
"""

from __future__ import annotations

from dsub.compiling import Array, compiled, inner
from dsub.linalg import tiles
from dsub.linalg.intrinsics import pointer
from dsub.linalg.kernel_types import BLOCK


@compiled
def lay_out(columns: Array, centre: Array, order: Array, z: Array) -> None:
    """z = the columns, which come as addresses, less the centre and in this order."""
    for j in range(len(columns)):
        x, middle, out = pointer(columns[j]), centre[j], z[j]
        for i in range(len(order)):
            out[i] = x[order[i]] - middle


@compiled
def whiten(z: Array, whitening: Array, squares: Array, block: Array, scratch: Array) -> None:
    """z = whitening @ z, for a lower triangle. `squares` gets the rows' squared lengths."""
    for first in range(0, len(squares), BLOCK):
        lengths = squares[first : first + BLOCK]
        _copy(z, first, scratch, 0, len(lengths))
        tiles.multiply(whitening, scratch, len(lengths), block, True)
        tiles.column_products(block, block, scratch[0], lengths)
        _copy(block, 0, z, first, len(lengths))


@compiled
def add_products(z: Array, starts: Array, coefficients: Array, eta: Array) -> None:
    """eta += each row's product with its group's coefficients."""
    for group in range(len(starts) - 1):
        predictors = eta[starts[group] : starts[group + 1]]
        for j in range(coefficients.shape[1]):
            x, coefficient = z[j, starts[group] :], coefficients[group, j]
            for i in range(len(predictors)):
                predictors[i] += coefficient * x[i]


@compiled
def add_sums(
    z: Array, starts: Array, weights: Array, slopes: Array, out: Array, block: Array, scratch: Array
) -> None:
    """out[group] += Σ weight·uuᵀ over its rows u, with Σ slope·uᵀ as one more row.

    Of the Gram matrix it adds only the tiles on and below the diagonal.
    """
    for group in range(len(starts) - 1):
        for first in range(starts[group], starts[group + 1], BLOCK):
            size = min(BLOCK, starts[group + 1] - first)
            _copy(z, first, block, 0, size)
            tiles.add_gram(block, weights[first:], size, scratch, out[group])
            for j in range(len(z)):
                x, slope, total = block[j], slopes[first:], 0.0
                for i in range(size):
                    total += slope[i] * x[i]
                out[group, len(z), j] += total


@inner
def _copy(source: Array, start: int, target: Array, place: int, size: int) -> None:
    for j in range(len(source)):
        given, out = source[j, start:], target[j, place:]
        for i in range(size):
            out[i] = given[i]
