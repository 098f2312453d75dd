"""The compiled sweeps over a batch. They are cached on disk, and release the GIL.

Columns arrive as addresses, so that Arrow's buffers are not copied and nothing is compiled
for each number of columns. Callers keep the arrays alive. Only `moments` and `keys` call it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dsub.compiling import Array, compiled, inner
from dsub.linalg import sparse_kernel, tiles
from dsub.linalg.intrinsics import pointer, set_lanes
from dsub.linalg.kernel_types import BLOCK, LANES, OUTLYING_SCORE


@inner
def _uniform(counter: Any) -> float:
    """SplitMix64 (Steele, Lea and Flood, "Fast splittable pseudorandom number generators")."""
    bits = counter * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    # 52 of them become the fraction of a number from 1 to 2, which vector instructions can do.
    number = np.uint64(bits >> np.uint64(12) | np.uint64(0x3FF << 52)).view(np.float64)
    return float(number - (1 - 2.0**-53))


@compiled
def uniforms(stream: Any, index: Array, out: Array) -> None:
    for i in range(len(index)):
        out[i] = _uniform(stream + np.uint64(index[i]))


@compiled
def product(dense: Array, sparse: Any, coefficients: Array, offset: Array, out: Array) -> None:
    """out = design @ coefficients + offset. The coefficients end with a 0, for "no entry"."""
    d = len(dense)
    for start in range(0, len(out), 16 * BLOCK):
        block, shift = out[start : start + 16 * BLOCK], offset[start:]
        size = len(block)
        for i in range(size):
            block[i] = shift[i]
        # Memory is the limit, and serves three streams faster than one.
        for j in range(0, d - 2, 3):
            x0, c0 = pointer(dense[j] + 8 * start), coefficients[j]
            x1, c1 = pointer(dense[j + 1] + 8 * start), coefficients[j + 1]
            x2, c2 = pointer(dense[j + 2] + 8 * start), coefficients[j + 2]
            for i in range(size):
                block[i] += c0 * x0[i] + c1 * x1[i] + c2 * x2[i]
        for j in range(d - d % 3, d):
            x, coefficient = pointer(dense[j] + 8 * start), coefficients[j]
            for i in range(size):
                block[i] += coefficient * x[i]
        if sparse is not None:
            effects = coefficients[d:]
            for f in range(len(sparse.values)):
                x, slot = pointer(sparse.values[f] + 8 * start), sparse.slots[f, start:]
                for i in range(size):
                    block[i] += effects[np.uint32(slot[i])] * x[i]


@compiled
def sweep(
    dense: Array, sparse: Any, layout: Any, drawing: Any, weights: Any, sums: Any, work: Any
) -> int:
    """Score, draw and add up a batch, one block of rows at a time.

    `dense` holds the addresses of the dense columns, and the rest are the tuples of
    `kernel_types`. Without sparse columns, `sparse` is None and their code is not compiled. It
    returns the number of rows drawn.
    """
    z, scratch, by_row, count = work.z, work.scratch, work.by_row, np.int64(0)
    for start in range(0, len(work.scores), BLOCK):
        score = work.scores[start : start + BLOCK]
        size = len(score)
        slope, wide = weights.slope[start : start + size], work.wide[:size]

        _centre(dense, start, layout, slope, scratch if len(layout.whitening) else z, work.gradient)
        tiles.multiply(layout.whitening, scratch, size, z, layout.is_lower)
        tiles.multiply(layout.dense_metric, z, size, scratch, np.bool_(False))
        tiles.column_products(z, scratch if len(layout.dense_metric) else z, work.narrow, score)
        if sparse is not None:
            _transpose(z, size, by_row)
            sparse_kernel.add_leverage(sparse, start, layout, by_row, score)

        first, count = count, _draw(drawing, start, score, wide, work.drawn, count)
        any_outlying = _clear_outlying(work.drawn[first:count], start, score, z, by_row)

        if any_outlying or sparse is not None:
            _ordinary(slope, score, wide)
        if any_outlying:
            _centre(dense, start, layout, wide, scratch, work.gradient)
        for j in range(len(dense)):
            sums.centred_gradient[j] += work.gradient[j]
        if sparse is not None:
            sparse_kernel.add_gradient(sparse, start, wide, sums.centred_gradient[len(dense) :])
        for m in range(len(weights.curvatures)):
            _ordinary(weights.curvatures[m, start:], score, wide)
            for i in range(size):
                work.narrow[i] = wide[i]
            tiles.add_gram(z, work.narrow, size, scratch, sums.dense[m])
            if sparse is not None:
                sparse_kernel.add_gram(sparse, start, wide, by_row, sums.cross[m], sums.sparse[m])
    return int(count)


@compiled
def priorities(wanted: Array, slope: Array, weights: Array, constants: Any, out: Array) -> None:
    """gain · weight · (|wanted| + floor + misfit · slope²), in one pass."""
    misfit, floor, gain = constants
    for i in range(len(out)):
        out[i] = gain * weights[i] * (abs(wanted[i]) + floor + misfit * (slope[i] * slope[i]))


@inner
def _transpose(z: Array, size: int, by_row: Array) -> None:
    """Past the last column it repeats that, which no sum of ours takes in."""
    last = len(z) - 1
    for j in range(0, by_row.shape[1], LANES):
        z0, z1, z2, z3 = z[j], z[min(j + 1, last)], z[min(j + 2, last)], z[min(j + 3, last)]
        for i in range(size):
            set_lanes(by_row, i, j, (z0[i], z1[i], z2[i], z3[i]))


@inner
def _draw(drawing: Any, start: int, score: Array, numbers: Array, drawn: Array, count: int) -> int:
    """Turn a block's leverages into scores, and list the rows drawn after the `count` so far."""
    priority, index = drawing.priority[start:], drawing.places[start:]
    for i in range(len(score)):
        score[i] = priority[i] * abs(score[i]) + drawing.base
        numbers[i] = _uniform(drawing.stream + np.uint64(index[i]))
    for i in range(len(score)):
        if numbers[i] < drawing.limit * score[i] or not score[i] < OUTLYING_SCORE:
            drawn[count] = start + i
            count += 1
    return count


@inner
def _clear_outlying(drawn: Array, start: int, score: Array, z: Array, by_row: Array) -> bool:
    """Set the outlying rows to 0, since even a weight of 0 would let their overflow through."""
    any_outlying = False
    for row in drawn:
        if not score[row - start] < OUTLYING_SCORE:
            any_outlying = True
            for j in range(len(z)):
                z[j, row - start] = 0
            for j in range(by_row.shape[1]):
                by_row[row - start, j] = 0
    return any_outlying


@inner
def _centre(dense: Array, start: int, layout: Any, slope: Array, out: Array, sums: Array) -> None:
    """out = scale (x - centre), sums = Σ slope (x - centre). In float64, for timestamps' sake."""
    size, last, centre, scales = len(slope), len(dense) - 1, layout.centre, layout.scales
    for j0 in range(0, len(dense), 3):
        # Past the last column it repeats that, with a scale of 0.
        j1, j2 = min(j0 + 1, last), min(j0 + 2, last)
        x0, middle0, out0 = pointer(dense[j0] + 8 * start), centre[j0], out[j0]
        x1, middle1, out1 = pointer(dense[j1] + 8 * start), centre[j1], out[j0 + 1]
        x2, middle2, out2 = pointer(dense[j2] + 8 * start), centre[j2], out[j0 + 2]
        scale0, scale1, scale2 = scales[j0], scales[j0 + 1], scales[j0 + 2]
        sum0 = sum1 = sum2 = 0.0
        for i in range(size):
            u, v, w = x0[i] - middle0, x1[i] - middle1, x2[i] - middle2
            out0[i], out1[i], out2[i] = scale0 * u, scale1 * v, scale2 * w
            sum0, sum1, sum2 = sum0 + slope[i] * u, sum1 + slope[i] * v, sum2 + slope[i] * w
        sums[j0], sums[j1], sums[j2] = sum0, sum1, sum2


@inner
def _ordinary(values: Array, score: Array, out: Array) -> None:
    """out = values, with 0 for the outlying rows."""
    for i in range(len(score)):
        out[i] = values[i] if score[i] < OUTLYING_SCORE else 0.0
