"""Compiled products of one block: a matrix whose rows are terms, padded to whole tiles.

Only the first `size` entries of each row count.
"""

from __future__ import annotations

from dsub.compiling import Array, inner
from dsub.linalg.intrinsics import row
from dsub.linalg.kernel_types import TILE


@inner
def multiply(matrix: Array, x: Array, size: int, out: Array, is_lower: bool) -> None:
    """out = matrix @ x. It does half of BLAS's work on a triangle, and packs nothing."""
    for j in range(0, len(matrix), TILE):
        out0, out1, out2 = row(out, j), row(out, j + 1), row(out, j + 2)
        a, b, c = row(matrix, j), row(matrix, j + 1), row(matrix, j + 2)
        for i in range(size):
            out0[i] = out1[i] = out2[i] = 0
        for k in range(0, j + 1 if is_lower else len(matrix), TILE):
            x0, x1, x2 = row(x, k), row(x, k + 1), row(x, k + 2)
            a0, a1, a2 = a[k], a[k + 1], a[k + 2]
            b0, b1, b2 = b[k], b[k + 1], b[k + 2]
            c0, c1, c2 = c[k], c[k + 1], c[k + 2]
            for i in range(size):
                u, v, w = x0[i], x1[i], x2[i]
                out0[i] += a0 * u + a1 * v + a2 * w
                out1[i] += b0 * u + b1 * v + b2 * w
                out2[i] += c0 * u + c1 * v + c2 * w


@inner
def add_gram(z: Array, weights: Array, size: int, scratch: Array, out: Array) -> None:
    """out += (z * weights) @ z.T, in the tiles on and below the diagonal."""
    left0, left1, left2 = row(scratch, 0), row(scratch, 1), row(scratch, 2)
    for j in range(0, len(z), TILE):
        for k in range(TILE):
            source, target = row(z, j + k), row(scratch, k)
            for i in range(size):
                target[i] = weights[i] * source[i]
        for k in range(0, j + 1, TILE):
            right0, right1, right2 = row(z, k), row(z, k + 1), row(z, k + 2)
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = z.dtype.type(0)
            for i in range(size):
                u, v, w = right0[i], right1[i], right2[i]
                a0, a1, a2 = a0 + left0[i] * u, a1 + left0[i] * v, a2 + left0[i] * w
                b0, b1, b2 = b0 + left1[i] * u, b1 + left1[i] * v, b2 + left1[i] * w
                c0, c1, c2 = c0 + left2[i] * u, c1 + left2[i] * v, c2 + left2[i] * w
            totals = a0, a1, a2, b0, b1, b2, c0, c1, c2
            for place in range(TILE * TILE):
                row(out, j + place // TILE)[k + place % TILE] += totals[place]


@inner
def column_products(left: Array, right: Array, narrow: Array, out: Array) -> None:
    """out = the column sums of left * right. `narrow` is room in their precision."""
    for i in range(len(out)):
        narrow[i] = 0
    for j in range(0, len(left), TILE):
        a0, a1, a2 = row(left, j), row(left, j + 1), row(left, j + 2)
        b0, b1, b2 = row(right, j), row(right, j + 1), row(right, j + 2)
        for i in range(len(out)):
            narrow[i] += a0[i] * b0[i] + a1[i] * b1[i] + a2[i] * b2[i]
    for i in range(len(out)):
        out[i] = narrow[i]
