"""The one loop over a batch's rows. It is cached on disk, and releases the GIL.

Columns arrive as addresses, so that Arrow's buffers are not copied and nothing is compiled
for each number of columns. Callers keep the arrays alive. Only `moments` and `keys` call it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dsub.compiling import Array, compiled, inner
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


@compiled
def sweep(
    columns: Any, sparse: Any, layout: Any, loss: Any, drawing: Any, sums: Any, work: Any
) -> int:
    """Predict, differentiate, score, draw and add up a batch, one block of rows at a time.

    The arguments are the tuples of `kernel_types`. Without factors, `sparse` is None and their code
    is not compiled. It returns the number of rows drawn.
    """
    z, scratch, terms, at = work.z, work.scratch, work.terms, work.addresses
    d, grams, rows = len(layout.centre), len(sums.dense), len(drawing.places)
    first_of_loss, count, forced = d, np.int64(0), np.int64(0)
    if sparse is not None:
        first_of_loss += len(sparse.blocks)
    for start in range(0, rows, BLOCK):
        size = min(BLOCK, rows - start)
        _find(columns, start, size, work.widened, at)

        _centre(at, size, layout, scratch if len(layout.whitening) else z, work.eta)
        tiles.multiply(layout.whitening, scratch, size, z, layout.is_lower)
        tiles.multiply(layout.metric, z, size, scratch, np.bool_(False))
        leverage = work.leverage[:size]
        tiles.column_products(z, scratch if len(layout.metric) else z, work.narrow, leverage)
        if sparse is not None:
            sparse_kernel.add_effects(sparse, layout, start, size, at, work.eta, work.reach)

        _make_terms(loss, at, first_of_loss, size, grams, work.eta, terms, work.totals)
        while forced < len(drawing.forced) and drawing.forced[forced] < start + size:
            terms[PRIORITY, drawing.forced[forced] - start] = np.inf
            forced += 1
        near = _candidates(drawing, start, size, work)
        if sparse is not None:
            sparse_kernel.add_leverage(sparse, near, d, work)
        count = _draw(drawing, start, near, work, count)

        _add_gradient(at, size, layout.centre, terms, sums.centred_gradient, work.totals)
        for m in range(grams):
            weights = row(terms, GRAMS + m)
            for i in range(size):
                work.narrow[i] = weights[i]
            tiles.add_gram(z, work.narrow, size, scratch, sums.dense[m])
            if sparse is not None:
                sparse_kernel.add_gram(
                    sparse, size, d, work, weights, sums.levels[m], sums.pairs[m]
                )
        if sparse is not None:
            sparse_kernel.add_rates(sparse, start, size, terms, GRAMS + grams)
    return int(count)


@inner
def _find(columns: Any, start: int, size: int, widened: Array, at: Array) -> None:
    """at = the address of each column's block. Integers are first made float64."""
    for j in range(len(at)):
        step, out = columns.steps[j], row(widened, j)
        at[j] = address = columns.addresses[j] + step * start
        if not columns.are_integers[j]:
            continue
        at[j] = widened.ctypes.data + j * widened.strides[0]
        if step == 1:
            for i in range(size):
                out[i] = integers(address, np.int8)[i]
        elif step == 4:
            for i in range(size):
                out[i] = integers(address, np.int32)[i]
        else:
            for i in range(size):
                out[i] = integers(address, np.int64)[i]


@inner
def _centre(at: Array, size: int, layout: Any, out: Array, eta: Array) -> None:
    """out = scale (x − centre), and eta = Σ coefficient x. In float64, for timestamps' sake."""
    for i in range(size):
        eta[i] = 0
    for j in range(0, len(layout.centre), 3):
        _centre_three(at, j, size, layout, out, eta)


@inner
def _centre_three(at: Array, j: int, size: int, layout: Any, out: Array, eta: Array) -> None:
    """Memory is the limit, and serves three streams faster than one.

    Past the last column it repeats that, with a scale and a coefficient of 0.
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
def _make_terms(
    loss: Any, at: Array, first: int, size: int, grams: int, eta: Array, terms: Array, totals: Array
) -> None:
    """From the loss's columns, which start at number `first`. It adds up the null model too."""
    if loss.kind == GIVEN:
        for j in range(first, len(at)):
            given, out = pointer(at[j]), row(terms, PRIORITY + j - first)
            for i in range(size):
                out[i] = given[i]
        return
    y, offset = pointer(at[first]), pointer(at[first + 1])
    weights, here = pointer(at[first + 2]), terms[PRIORITY]
    for is_null in range(int(not np.isnan(loss.null_intercept)), -1, -1):
        for i in range(size):
            here[i] = offset[i] + (loss.null_intercept if is_null else eta[i])
        losses.differentiate_block(loss.kind, y, here, size, terms)
        for k in range(3 * is_null):
            values, total = row(terms, (LOSS, SLOPE, GRAMS)[k]), 0.0
            for i in range(size):
                total += weights[i] * values[i]
            totals[2 + k] += total
    losses.weigh(loss, y, weights, size, grams, terms)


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
            work.totals[5] += 0 * row(work.eta, 0)[i]
            for j in range(len(work.z)):
                row(work.z, j)[i] = 0
            for j in range(len(work.terms)):
                row(work.terms, j)[i] = 0
    return count


@inner
def _add_gradient(
    at: Array, size: int, centre: Array, terms: Array, gradient: Array, totals: Array
) -> None:
    """gradient += Σ slope (x − centre), in which a slope of 0 hides even a NaN. Also the totals."""
    slope = row(terms, SLOPE)
    for j in range(len(centre)):
        x, middle, total = pointer(at[j]), centre[j], 0.0
        for i in range(size):
            centred = x[i] - middle
            total += slope[i] * (centred if slope[i] else 0.0)
        gradient[j] += total
    for k in (LOSS, PEARSON):
        values, total = row(terms, k), 0.0
        for i in range(size):
            total += values[i]
        totals[k] += total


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
