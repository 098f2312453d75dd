"""The one loop over a batch's rows. It is cached on disk, and releases the GIL.

Columns arrive as addresses, so that Arrow's buffers are not copied and nothing is compiled
for each number of columns. Callers keep the arrays alive. Only `moments` and `keys` call it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dsub.compiling import Array, compiled, inner, outer
from dsub.linalg import losses, sparse_kernel, tiles
from dsub.linalg.intrinsics import integers, pointer, row
from dsub.linalg.kernel_types import (
    BLOCK,
    GIVEN,
    GRAMS,
    LOSS,
    OUTLYING_SCORE,
    PEARSON,
    PRIORITY,
    SLOPE,
)


@outer
def sweep(
    columns: Any, sparse: Any, layout: Any, loss: Any, drawing: Any, sums: Any, work: Any
) -> int:
    """Predict, differentiate, score, draw and add up a batch, one block of rows at a time.

    The arguments are the tuples of `kernel_types`. Without factors, `sparse` is None and their code
    is not compiled. It returns the number of rows drawn.
    """
    z, scratch, terms, at = work.z, work.scratch, work.terms, work.addresses
    d, grams = len(layout.centre), len(sums.dense) // len(work.totals)
    eta, zeros, slope = row(work.eta, 0), row(work.zeros, 0), row(terms, SLOPE)
    derivatives = row(terms, LOSS), slope, row(terms, GRAMS)
    first, count, forced = d, np.int64(0), np.int64(0)  # the loss's first column
    if sparse is not None:
        first += len(sparse.blocks)
    for number in range(len(columns.blocks)):
        block = row(columns.blocks, number)
        start, size, fold, totals = block[0], block[1], block[2], row(work.totals, block[2])
        _find(columns, start, size, work.widened, at)
        y, offset = pointer(at[first]), zeros if loss.kind == GIVEN else pointer(at[first + 1])
        if not np.isnan(loss.null_intercept):
            _copy(offset, loss.null_intercept, size, eta)
            losses.derive(loss.kind, y, eta, size, *derivatives)
            for k in range(3):
                totals[2 + k] += _total(pointer(at[first + 2]), derivatives[k], 0.0, size)

        # The linear predictor, and the dense columns in working coordinates.
        _copy(offset, 0.0, size, eta)
        for j in range(0, d, 3):
            _centre(at, j, size, layout, scratch if len(layout.whitening) else z, eta)
        tiles.multiply(layout.whitening, scratch, size, z, layout.is_lower)
        if sparse is not None:
            sparse_kernel.add_effects(sparse, layout, start, size, at, work.eta, work.reach)

        # The rows' terms.
        if loss.kind == GIVEN:
            for j in range(first, len(at)):
                _copy(pointer(at[j]), 0.0, size, row(terms, PRIORITY + j - first))
        else:
            losses.derive(loss.kind, y, eta, size, *derivatives)
            losses.weigh(loss, y, pointer(at[first + 2]), size, grams, terms)
        forced = _force(drawing.forced, forced, start, size, row(terms, PRIORITY))

        # Their leverages, and the draw.
        tiles.multiply(layout.metric, z, size, scratch, np.bool_(False))
        measured = scratch if len(layout.metric) else z
        tiles.column_products(z, measured, work.narrow, work.leverage[:size])
        near = _candidates(drawing, start, size, work)
        if sparse is not None:
            sparse_kernel.add_leverage(sparse, near, d, work)
        count = _draw(drawing, start, near, work, count)

        # The sums.
        for j in range(d):
            total = _total(slope, pointer(at[j]), layout.centre[j], size)
            sums.centred_gradient[fold * d + j] += total
        for k in range(PEARSON + 1):
            totals[k] += _total(row(terms, k), zeros, -1.0, size)
        for m in range(grams):
            weights, own = row(terms, GRAMS + m), fold * grams + m
            _copy(weights, 0.0, size, row(work.narrow, 0))
            tiles.add_gram(z, work.narrow, size, scratch, sums.dense[own])
            if sparse is not None:
                sparse_kernel.add_gram(
                    sparse, size, d, work, weights, sums.levels[own], sums.pairs[own]
                )
        if sparse is not None:
            sparse_kernel.add_rates(sparse, start, size, terms, GRAMS + grams)
    return int(count)


@inner
def _copy(source: Any, shift: float, size: int, out: Any) -> None:
    for i in range(size):
        out[i] = source[i] + shift


@inner
def _find(columns: Any, start: int, size: int, widened: Array, at: Array) -> None:
    """at = the address of each column's block. Integers are first made float64."""
    for j in range(len(at)):
        step, out = columns.steps[j], row(widened, j)
        at[j] = address = columns.addresses[j] + step * start
        if not (columns.are_integers[j] or (step and len(columns.order))):
            continue
        at[j] = widened.ctypes.data + j * widened.strides[0]
        if not columns.are_integers[j]:
            x, order = pointer(columns.addresses[j]), row(columns.order, start)
            for i in range(size):
                out[i] = x[order[i]]
        elif step == 1:
            for i in range(size):
                out[i] = integers(address, np.int8)[i]
        elif step == 4:
            for i in range(size):
                out[i] = integers(address, np.int32)[i]
        else:
            for i in range(size):
                out[i] = integers(address, np.int64)[i]


@inner
def _centre(at: Array, j: int, size: int, layout: Any, out: Array, eta: Any) -> None:
    """out = scale (x − centre) for three columns, and their part of `eta`.

    It is in float64, for timestamps' sake. Memory is the limit, and serves three streams faster
    than one. Past the last column it repeats that, with a scale and a coefficient of 0.
    """
    last = len(layout.centre) - 1
    k, m, scales, slopes = min(j + 1, last), min(j + 2, last), layout.scales, layout.coefficients
    x0, middle0, out0 = pointer(at[j]), layout.centre[j], row(out, j)
    x1, middle1, out1 = pointer(at[k]), layout.centre[k], row(out, j + 1)
    x2, middle2, out2 = pointer(at[m]), layout.centre[m], row(out, j + 2)
    scale0, scale1, scale2 = scales[j], scales[j + 1], scales[j + 2]
    slope0, slope1, slope2 = slopes[j], slopes[j + 1], slopes[j + 2]
    for i in range(size):
        u, v, w = x0[i], x1[i], x2[i]
        out0[i] = scale0 * (u - middle0)
        out1[i] = scale1 * (v - middle1)
        out2[i] = scale2 * (w - middle2)
        eta[i] += slope0 * u + slope1 * v + slope2 * w


@inner
def _force(rows: Array, done: int, start: int, size: int, priority: Any) -> int:
    """Make outlying those of the `rows` that are in this block. It returns how many are done."""
    while done < len(rows) and rows[done] < start + size:
        priority[rows[done] - start] = np.inf
        done += 1
    return done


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


@inner
def _is_drawn(drawing: Any, place: int, score: float) -> bool:
    number = _uniform(drawing.stream + np.uint64(place))
    return not ((number >= drawing.limit * score) & (score < OUTLYING_SCORE))


@inner
def _candidates(drawing: Any, start: int, size: int, work: Any) -> int:
    """List in `work.near` the block's rows that may be drawn, and return their number.

    A factor's part in a leverage is dear, and few rows are drawn. So most are ruled out by a bound:
    the length of a sum is at most the sum of the lengths.
    """
    priority, places = row(work.terms, PRIORITY), row(drawing.places, start)
    leverage, reach, flags = row(work.leverage, 0), row(work.reach, 0), row(work.flags, 0)
    for i in range(size):
        most = np.sqrt(np.float32(abs(leverage[i]))) + reach[i]
        flags[i] = _is_drawn(drawing, places[i], priority[i] * (1.001 * most * most) + drawing.base)
    count, words = 0, integers(work.flags.ctypes.data, np.int64)
    for word in range((size + 7) // 8):
        if words[word]:
            for i in range(8 * word, 8 * word + 8):
                row(work.near, 0)[count] = i
                count += flags[i] & (i < size)
    return count


@inner
def _draw(drawing: Any, start: int, near: int, work: Any, count: int) -> int:
    """List the candidates that are drawn, after the `count` so far, and clear the outlying ones."""
    for k in range(near):
        i = row(work.near, 0)[k]
        score = row(work.terms, PRIORITY)[i] * abs(row(work.leverage, 0)[i]) + drawing.base
        row(work.drawn, 0)[count], row(work.scores, 0)[count] = start + i, score
        count += _is_drawn(drawing, row(drawing.places, start)[i], score)
        if not score < OUTLYING_SCORE:  # even a weight of 0 would let an overflow through
            row(work.totals, 0)[5] += 0 * row(work.eta, 0)[i]
            for j in range(len(work.z)):
                row(work.z, j)[i] = 0
            for j in range(len(work.terms)):
                row(work.terms, j)[i] = 0
    return count


@inner
def _total(weights: Any, x: Any, middle: float, size: int) -> float:
    """Σ weight (x − middle), in which a weight of 0 hides even a NaN."""
    total = 0.0
    for i in range(size):
        centred = x[i] - middle
        total += weights[i] * (centred if weights[i] else 0.0)
    return total


@compiled
def uniforms(stream: Any, index: Array, out: Array) -> None:
    for i in range(len(index)):
        out[i] = _uniform(stream + np.uint64(index[i]))


@compiled
def product(
    dense: Array, slots: Array, values: Array, coefficients: Array, offset: Array, out: Array
) -> None:
    """out = design @ coefficients + offset. The coefficients end with a 0, for "no entry"."""
    d = len(dense)
    for start in range(0, len(out), 16 * BLOCK):
        block, shift, size = row(out, start), row(offset, start), min(16 * BLOCK, len(out) - start)
        for i in range(size):
            block[i] = shift[i]
        for j in range(0, d, 3):
            # Past the last column it repeats that, with a coefficient of 0.
            x0, c0 = pointer(dense[j] + 8 * start), coefficients[j]
            x1 = pointer(dense[min(j + 1, d - 1)] + 8 * start)
            x2 = pointer(dense[min(j + 2, d - 1)] + 8 * start)
            c1 = coefficients[j + 1] if j + 1 < d else 0.0
            c2 = coefficients[j + 2] if j + 2 < d else 0.0
            for i in range(size):
                block[i] += c0 * x0[i] + c1 * x1[i] + c2 * x2[i]
        for f in range(len(values)):
            x, slot = pointer(values[f] + 8 * start), row(slots, f)
            for i in range(size):
                block[i] += row(coefficients, d)[slot[start + i]] * x[i]
