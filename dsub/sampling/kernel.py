"""The compiled sweeps over a batch. They are cached on disk, and release the GIL.

Columns arrive as addresses, so that Arrow's buffers are not copied and nothing is compiled
for each number of columns. Callers keep the arrays alive. `dsub.sampling.moments` is the door.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

Array = Any

# Rows in a block: its working copy stays in the CPU's cache, and its float32 sums stay short.
BLOCK = 512


def compiled(function: Callable[..., Any]) -> Any:
    # Sums may be reordered, for vector instructions; NaN and infinity keep their meaning.
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return numba.njit(**options)(function)


@intrinsic
def _pointer(context: Any, address: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], target.get_value_type(signature.return_type))

    return numba.types.CPointer(numba.float64)(address), generate


@compiled
def _column(address: Any, start: int, size: int) -> Array:
    return numba.carray(_pointer(address + 8 * start), size)


@compiled
def _uniform(counter: Any) -> float:
    """SplitMix64 (Steele, Lea and Flood, "Fast splittable pseudorandom number generators")."""
    bits = counter * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled
def uniforms(stream: Any, index: Array) -> Array:
    out = np.empty(len(index))
    for i in range(len(index)):
        out[i] = _uniform(stream + np.uint64(index[i]))
    return out


@compiled
def add_product(dense: Array, slots: Array, values: Array, coefficients: Array, out: Array) -> None:
    """out += design @ coefficients. The coefficients end with a 0, for "no entry"."""
    for start in range(0, len(out), 4 * BLOCK):
        block = out[start : start + 4 * BLOCK]
        size = len(block)
        for j in range(len(dense)):
            x, coefficient = _column(dense[j], start, size), coefficients[j]
            for i in range(size):
                block[i] += coefficient * x[i]
        sparse = coefficients[len(dense) :]
        for f in range(len(values)):
            x, slot = _column(values[f], start, size), slots[f, start:]
            for i in range(size):
                block[i] += sparse[np.uint32(slot[i])] * x[i]


@compiled
def sweep(
    dense: Array,  # (d,) addresses of the dense columns
    slots: Array,  # (blocks, rows) sparse column of each entry, q for none
    values: Array,  # (blocks,) addresses of the sparse entries
    centre: Array,  # (d,)
    whitening: Array,  # (d, d): z = whitening @ (x - centre); its type is the working precision
    dense_metric: Array,  # (d, d), or (0, 0) for the identity
    cross_metric: Array,  # (q + 1, d)
    sparse_metric: Array,  # (q + 1, q + 1)
    priority: Array,  # (rows,): score = priority * leverage + base
    base: float,
    wild_score: float,  # a row that does not score below this is drawn, and left out of the sums
    slope: Array,  # (rows,) weights of the gradient
    curvatures: Array,  # (m, rows) weights of m Gram matrices
    stream: Any,
    index: Array,  # (rows,) place in the batch
    limit: float,  # a row is drawn if its uniform number is below limit * score
    gradient: Array,  # (d + q + 1,) += over centred columns
    dense_grams: Array,  # (m, d, d) += over z
    cross_grams: Array,  # (m, q + 1, d)
    sparse_grams: Array,  # (m, q + 1, q + 1) each pair of blocks once, on either side
    scores: Array,  # (rows,) out
    drawn: Array,  # (rows,) out: the rows drawn, whose number is returned
) -> int:
    """Score, draw and add up the gradient and Gram matrices, one block of rows at a time."""
    d, rows, count = len(dense), len(priority), 0
    space = np.empty((3, d * BLOCK), whitening.dtype)
    block_gram = np.empty((d, d), whitening.dtype)
    weights, narrow = np.empty(BLOCK), np.empty(BLOCK, whitening.dtype)
    for start in range(0, rows, BLOCK):
        size = min(BLOCK, rows - start)
        scratch = space[0, : d * size].reshape(d, size)
        z = space[1, : d * size].reshape(d, size)
        z_by_row = space[2, : d * size].reshape(size, d)
        score = scores[start : start + size]

        for j in range(d):  # centre in float64, or a timestamp loses its digits
            x, target, middle = _column(dense[j], start, size), scratch[j], centre[j]
            for i in range(size):
                target[i] = x[i] - middle
        if d:
            np.dot(whitening, scratch, z)
        if len(dense_metric):
            np.dot(dense_metric, z, scratch)
        _column_products(z, scratch if len(dense_metric) else z, narrow, score)
        if len(values):
            for j in range(d):
                for i in range(size):
                    z_by_row[i, j] = z[j, i]
            _add_sparse_leverage(z_by_row, slots, values, start, cross_metric, sparse_metric, score)

        row_priority, row_index = priority[start:], index[start:]
        for i in range(size):
            score[i] = row_priority[i] * abs(score[i]) + base
            weights[i] = _uniform(stream + np.uint64(row_index[i]))
        for i in range(size):
            if weights[i] < limit * score[i] or not score[i] < wild_score:
                drawn[count] = start + i
                count += 1
                if not score[i] < wild_score:
                    for j in range(d):
                        z[j, i] = z_by_row[i, j] = 0

        _tame(slope[start:], score, wild_score, weights)
        for j in range(d):
            x, middle, total = _column(dense[j], start, size), centre[j], 0.0
            for i in range(size):
                total += weights[i] * (x[i] - middle)
            gradient[j] += total
        for f in range(len(values)):
            x, slot, sparse = _column(values[f], start, size), slots[f, start:], gradient[d:]
            for i in range(size):
                sparse[np.uint32(slot[i])] += weights[i] * x[i]

        for m in range(len(curvatures)):
            _tame(curvatures[m, start:], score, wild_score, weights)
            for i in range(size):
                narrow[i] = weights[i]
            for j in range(d):
                source, target = z[j], scratch[j]
                for i in range(size):
                    target[i] = narrow[i] * source[i]
            if d:
                np.dot(scratch, z.T, block_gram)
            for j in range(d):
                for k in range(d):
                    dense_grams[m, j, k] += block_gram[j, k]
            _add_sparse_gram(
                z_by_row, slots, values, start, weights, cross_grams[m], sparse_grams[m]
            )
    return count


@compiled
def _column_products(left: Array, right: Array, narrow: Array, out: Array) -> None:
    for i in range(len(out)):
        narrow[i] = 0
    for j in range(len(left)):
        first, second = left[j], right[j]
        for i in range(len(out)):
            narrow[i] += first[i] * second[i]
    for i in range(len(out)):
        out[i] = narrow[i]


@compiled
def _tame(values: Array, score: Array, wild_score: float, out: Array) -> None:
    for i in range(len(score)):
        out[i] = values[i] if score[i] < wild_score else 0.0


@compiled
def _add_sparse_leverage(
    z: Array, slots: Array, values: Array, start: int, cross: Array, square: Array, out: Array
) -> None:
    size, d = z.shape
    for f in range(len(values)):
        x, slot = _column(values[f], start, size), slots[f, start:]
        for i in range(size):
            own, total = np.uint32(slot[i]), 0.0
            for j in range(d):
                total += cross[own, j] * z[i, j]
            out[i] += x[i] * (2 * total + x[i] * square[own, own])
        for g in range(f):
            other_x, other = _column(values[g], start, size), slots[g, start:]
            for i in range(size):
                out[i] += 2 * x[i] * other_x[i] * square[np.uint32(slot[i]), np.uint32(other[i])]


@compiled
def _add_sparse_gram(
    z: Array, slots: Array, values: Array, start: int, weights: Array, cross: Array, square: Array
) -> None:
    size, d = z.shape
    for f in range(len(values)):
        x, slot = _column(values[f], start, size), slots[f, start:]
        for i in range(size):
            own, weight = np.uint32(slot[i]), weights[i] * x[i]
            for j in range(d):
                cross[own, j] += weight * z[i, j]
            square[own, own] += weight * x[i]
        for g in range(f):
            other_x, other = _column(values[g], start, size), slots[g, start:]
            for i in range(size):
                square[np.uint32(slot[i]), np.uint32(other[i])] += weights[i] * x[i] * other_x[i]
