"""The few operations that the kernels need and numba does not offer, written in LLVM's terms."""

from __future__ import annotations

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from dsub.compiling import array_fields, loop_over, unpacked, variable
from dsub.linalg.kernel_types import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FREEDOMS = ("reassoc", "contract")


@intrinsic
def pointer(_: Any, address: Any) -> Any:
    """The float64 numbers at an address."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], target.get_value_type(signature.return_type))

    return numba.types.CPointer(numba.float64)(address), generate


def _row(target: Any, builder: Any, kind: Any, matrix: Any, row: Any) -> tuple[Any, Any]:
    """A row of a C-ordered float64 matrix as vectors, and their number."""
    array = array_fields(target, builder, kind, matrix)
    width = builder.extract_value(array.shape, 1)
    start = builder.gep(array.data, [builder.mul(row, width)])
    return builder.bitcast(start, _VECTOR.as_pointer()), builder.udiv(width, width.type(LANES))


@intrinsic
def dot_rows(_: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
    """left[i] @ right[j], for rows of whole vectors. LLVM leaves a loop so short as scalars."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, count = _row(target, builder, left, *arguments[:2])
        second, _ = _row(target, builder, right, *arguments[2:])
        total = variable(builder, _VECTOR([0.0] * LANES))
        with loop_over(builder, count) as loop:
            a, b = (builder.load(builder.gep(p, [loop.index]), align=8) for p in (first, second))
            product = builder.fmul(a, b, flags=_FREEDOMS)
            builder.store(builder.fadd(builder.load(total), product, flags=_FREEDOMS), total)
        vector, lane = builder.load(total), ir.IntType(32)
        a, b, c, d = (builder.extract_element(vector, lane(k)) for k in range(LANES))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return numba.float64(left, numba.int64, right, numba.int64), generate


@intrinsic
def add_row(_: Any, out: Any, i: Any, source: Any, j: Any, weight: Any) -> Any:
    """out[i] += weight · source[j], for rows of whole vectors."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        first, count = _row(target, builder, out, *arguments[:2])
        second, _ = _row(target, builder, source, *arguments[2:4])
        weights = _VECTOR(ir.Undefined)
        for lane in map(ir.IntType(32), range(LANES)):
            weights = builder.insert_element(weights, arguments[4], lane)
        with loop_over(builder, count) as loop:
            place, other = (builder.gep(p, [loop.index]) for p in (first, second))
            product = builder.fmul(weights, builder.load(other, align=8), flags=_FREEDOMS)
            total = builder.fadd(builder.load(place, align=8), product, flags=_FREEDOMS)
            builder.store(total, place, align=8)

    return numba.void(out, numba.int64, source, numba.int64, numba.float64), generate


@intrinsic
def set_lanes(_: Any, out: Any, i: Any, j: Any, numbers: Any) -> Any:
    """out[i, j : j + LANES] = numbers, in one store."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        row, _ = _row(target, builder, out, *arguments[:2])
        lanes = unpacked(builder, arguments[3])
        vector = ir.VectorType(lanes[0].type, LANES)(ir.Undefined)
        for lane, number in enumerate(lanes):
            vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
        place = builder.gep(row, [builder.udiv(arguments[2], arguments[2].type(LANES))])
        wide = vector if vector.type == _VECTOR else builder.fpext(vector, _VECTOR)
        builder.store(wide, place, align=8)

    return numba.void(out, numba.int64, numba.int64, numbers), generate
