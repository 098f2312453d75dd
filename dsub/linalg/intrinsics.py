"""The few operations that the kernels need and numba does not offer, written in LLVM's terms.

A pointer is indexed as an array is, and takes a fraction of the time to compile.
"""

from __future__ import annotations

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from dsub.compiling import array_fields
from dsub.linalg.kernel_types import LANES


def _cast(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.inttoptr(arguments[0], target.get_value_type(signature.return_type))


def _vector(builder: Any, entries: list[Any]) -> Any:
    vector = ir.VectorType(entries[0].type, len(entries))(None)
    for lane, entry in enumerate(entries):
        vector = builder.insert_element(vector, entry, ir.IntType(32)(lane))
    return vector


@intrinsic
def pointer(_: Any, address: Any) -> Any:
    """The float64 numbers at an address."""
    return numba.types.CPointer(numba.float64)(address), _cast


@intrinsic
def integers(_: Any, address: Any, kind: Any) -> Any:
    """The integers of this NumPy type at an address."""
    return numba.types.CPointer(kind.instance_type)(address, kind), _cast


@intrinsic
def row(_: Any, array: Any, number: Any) -> Any:
    """A pointer to the start of `array[number]`, whose entries must lie side by side."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        held, byte = array_fields(target, builder, array, arguments[0]), ir.IntType(8)
        offset = builder.mul(arguments[1], builder.extract_value(held.strides, 0))
        start = builder.gep(builder.bitcast(held.data, byte.as_pointer()), [offset])
        return builder.bitcast(start, held.data.type)

    return numba.types.CPointer(array.dtype)(array, numba.int64), generate


@intrinsic
def add_lanes(_: Any, out: Any, i: Any, source: Any, j: Any) -> Any:
    """out[i] += source[j] in one instruction, for pointers to rows of `LANES` float64 numbers."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vectors = ir.VectorType(ir.DoubleType(), LANES).as_pointer()
        place, other = (
            builder.gep(builder.bitcast(start, vectors), [number])
            for start, number in (arguments[:2], arguments[2:])
        )
        total = builder.fadd(builder.load(place, align=8), builder.load(other, align=8))
        builder.store(total, place, align=8)

    return numba.void(out, numba.int64, source, numba.int64), generate


@intrinsic
def add_scaled(_: Any, out: Any, source: Any, factor: Any) -> Any:
    """out += factor · source, likewise."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vectors = ir.VectorType(ir.DoubleType(), LANES).as_pointer()
        place, other = (builder.bitcast(start, vectors) for start in arguments[:2])
        factors = _vector(builder, [arguments[2]] * LANES)
        products = builder.fmul(factors, builder.load(other, align=8))
        builder.store(builder.fadd(builder.load(place, align=8), products), place, align=8)

    return numba.void(out, source, numba.float64), generate


@intrinsic
def add_across(
    _: Any, out: Any, addresses: Any, i: Any, centre: Any, factor: Any, first: Any, count: Any
) -> Any:
    """out += factor (x[i] − centre) in one vector, for the `LANES` columns x at these addresses.

    The columns before `first` have no factor. Those from `count` on add 0.
    """

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        sums, columns, place, middle, *scalars = arguments
        kind = ir.VectorType(ir.DoubleType(), LANES)

        def entry(lane: int) -> Any:
            address = builder.extract_value(columns, lane)
            column = builder.inttoptr(address, ir.DoubleType().as_pointer())
            return builder.load(builder.gep(column, [place]))

        sums, middle = (builder.bitcast(each, kind.as_pointer()) for each in (sums, middle))
        factors, firsts, counts = (_vector(builder, [scalar] * LANES) for scalar in scalars)
        lanes = firsts.type(list(range(LANES)))
        values = _vector(builder, list(map(entry, range(LANES))))
        values = builder.fsub(values, builder.load(middle, align=8))
        products = builder.fmul(factors, values)
        values = builder.select(builder.icmp_signed("<", lanes, firsts), values, products)
        values = builder.select(builder.icmp_signed("<", lanes, counts), values, kind(None))
        builder.store(builder.fadd(builder.load(sums, align=8), values), sums, align=8)

    whole = numba.int64
    return numba.void(out, addresses, whole, centre, numba.float64, whole, whole), generate
