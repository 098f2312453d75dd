"""The Gram matrix of a batch's columns, compiled. BLAS is several times slower for few of them."""

from __future__ import annotations

import numpy as np

from dsub.arrays import Floats, addresses, plain
from dsub.compiling import Array, compiled
from dsub.linalg import tiles
from dsub.linalg.intrinsics import pointer, row
from dsub.linalg.kernel_types import BLOCK, TILE
from dsub.linalg.moments import block_of_zeros, padded


def gram_and_sizes(columns: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Σ weight · column · columnᵀ for (any, rows) columns, and each one's largest size."""
    count, kept = len(columns), [plain(column) for column in (*columns, weights)]
    gram, sizes = np.zeros((padded(count), padded(count))), np.zeros(count)
    room = (block_of_zeros(rows, float) for rows in (len(gram), TILE + 1))
    _add(addresses(kept, len(weights)), len(weights), *room, gram, sizes)
    lower = np.tril(gram)[:count, :count]
    return lower + np.tril(lower, -1).T, sizes


@compiled
def _add(at: Array, rows: int, block: Array, scratch: Array, gram: Array, sizes: Array) -> None:
    for start in range(0, rows, BLOCK):
        size = min(BLOCK, rows - start)
        for j in range(len(sizes)):
            x, copy, larger = pointer(at[j] + 8 * start), row(block, j), 0
            for i in range(size):  # a count takes a vector, which a maximum does not
                copy[i] = x[i]
                larger += abs(x[i]) > sizes[j]
            for i in range(size if larger else 0):
                sizes[j] = max(sizes[j], abs(x[i]))
        x, weights = pointer(at[-1] + 8 * start), scratch[TILE]
        for i in range(size):
            weights[i] = x[i]
        tiles.add_gram(block, weights, size, scratch, gram)
