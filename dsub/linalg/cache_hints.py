"""A hint for compiled loops that visit an array too large for the CPU's cache in no order."""

from __future__ import annotations

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from dsub.compiling import array_fields

#: How many turns ahead a loop should ask. So many waits for memory then overlap.
AHEAD = 48
_ADDRESS = ir.IntType(8).as_pointer()


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_: Any, array: Any, row: Any) -> Any:
    """Start to load both ends of a row of a C-ordered array. It changes no result."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        held, word = array_fields(target, builder, array, arguments[0]), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [_ADDRESS, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [_ADDRESS], kind)
        stride = builder.extract_value(held.strides, 0)
        start = builder.mul(target.cast(builder, arguments[1], row, numba.intp), stride)
        end = builder.add(start, builder.sub(stride, stride.type(1)))
        for offset in (start, end)[: array.ndim]:
            address = builder.gep(builder.bitcast(held.data, _ADDRESS), [offset])
            builder.call(hint, [address, word(0), word(3), word(1)])
        return target.get_dummy_value()

    return numba.void(array, row), generate
