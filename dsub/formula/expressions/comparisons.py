"""Comparing columns and constants as a person would, whatever types they are stored in."""

from __future__ import annotations

import ast
from dataclasses import dataclass
from datetime import datetime
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsub.data import times
from dsub.data.columns import decoded, kind_of
from dsub.errors import listing
from dsub.formula.factors.levels import Levels

# It holds every signed and every unsigned 64-bit integer.
_LONG = pa.decimal128(20, 0)
_FUNCTIONS = {
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}


@dataclass(frozen=True)
class Side:
    """An Arrow array or a constant, and what else is known of it."""

    value: Any
    #: The levels of an ordered categorical; empty if its table does not tell them.
    order: Levels | None = None
    #: The same times as stamps, if they came so (see `dsub.data.times`).
    stamps: pa.Array | None = None


def is_whole(value: Any) -> bool:
    if isinstance(value, pa.Array):
        return bool(pa.types.is_integer(value.type) or pa.types.is_boolean(value.type))
    return isinstance(value, int)


def is_time(value: Any) -> bool:
    return isinstance(value, pa.Array) and kind_of(_value_type(value)) == "time"


def _value_type(array: pa.Array) -> pa.DataType:
    return getattr(array.type, "value_type", array.type)


def compare(op: ast.cmpop, left: Side, right: Side) -> pa.Array:
    """At least one side is an array."""
    if not isinstance(op, ast.Eq | ast.NotEq) and (order := _order(left, right)):
        sides = [_ranks(side.value, order) for side in (left, right)]
    elif is_time(left.value) or is_time(right.value):
        sides = _in_one_unit(aligned(left, right))
    else:
        sides = [_comparable(left.value, right.value), _comparable(right.value, left.value)]
    try:
        return pc.call_function(_FUNCTIONS[type(op)], sides)
    except pa.ArrowNotImplementedError:
        kinds = " with ".join(kind_of(side.type) for side in sides)
        raise ValueError(
            f"it compares {kinds}. Only text and dates go in quotes: "
            "check what kind of values the column holds"
        ) from None


def is_in(side: Side, choices: tuple[Any, ...]) -> pa.Array:
    if not choices:
        raise ValueError("the list of values is empty")
    if is_time(side.value):
        return reduce(pc.or_, (compare(ast.Eq(), side, Side(choice)) for choice in choices))
    array = _comparable(side.value, 0.5 if float in map(type, choices) else 0)
    values = [_comparable(choice, array).as_py() for choice in choices]
    listed = pa.array(values, _LONG if array.type == _LONG else None)
    if kind_of(listed.type) != kind_of(array.type):
        raise ValueError(f"it looks for {kind_of(listed.type)} in a {kind_of(array.type)} column")
    if pa.types.is_floating(array.type):  # Arrow matches bits, and adding 0 turns −0 into 0
        array, listed = pc.add(array, 0.0), pc.add(listed, 0.0)
    return pc.if_else(array.is_null(), None, pc.is_in(array, listed))


def difference(left: Side, right: Side) -> pa.Array:
    """Of two times: a duration, or a number of days if a duration cannot hold it."""
    values = aligned(left, right)
    ticks = _in_one_unit(values)
    if not any(pc.any(pc.greater(pc.abs(each), 2**62 - 1)).as_py() for each in ticks):
        unit = times.unit_of(*(value.type for value in values))
        return pc.subtract(*ticks).cast(pa.duration(unit))
    first, second = (times.in_days(_as_array(value)) for value in values)
    return pa.array(first - second, mask=np.isnan(first) | np.isnan(second))


def _in_one_unit(values: list[Any]) -> list[Any]:
    """Times as counts. Arrow compares no two zones, and overflows where it joins two units."""
    if any(kind_of(value.type) != "time" for value in values):
        return values
    unit = times.unit_of(*(value.type for value in values))
    ticks = (times.in_ticks(_as_array(value), unit) for value in values)
    return [x if isinstance(v, pa.Array) else x[0] for x, v in zip(ticks, values, strict=True)]


def _as_array(value: pa.Array | pa.Scalar) -> pa.Array:
    return value if isinstance(value, pa.Array) else pa.repeat(value, 1)


def aligned(*sides: Side) -> list[Any]:
    """Times as instants if all have a zone, and otherwise as their own clocks show them."""
    values = [
        _moment(side.value) if isinstance(side.value, str) else _comparable(side.value, None)
        for side in sides
    ]
    if all(times.is_zoned(value.type) for value in values):
        return values
    for side, value in zip(sides, values, strict=True):
        if isinstance(side.value, str) and times.is_zoned(value.type):
            raise ValueError(f"the column's times have no zone, so write {side.value!r} without")
    return [
        times.on_the_clock(value if side.stamps is None else side.stamps)
        if times.is_zoned(value.type)
        else value
        for side, value in zip(sides, values, strict=True)
    ]


def _moment(text: str) -> pa.Scalar:
    if text in ("infinity", "-infinity"):
        return pa.scalar(times.INFINITE_TICKS * (-1 if "-" in text else 1), pa.timestamp("us"))
    try:
        return pa.scalar(datetime.fromisoformat(text))
    except ValueError:
        raise ValueError(f"write the date {text!r} as 2026-01-31 or 2026-01-31 18:30") from None


def _order(*sides: Side) -> Levels | None:
    """The order in which the sides compare, unless it is that of their values."""
    orders = set()
    for side in sides:
        if side.order is None:
            continue
        is_text = kind_of(_value_type(side.value)) == "text"
        if is_text and not side.order:
            raise ValueError(
                "the column is ordered, but its table does not tell the order. List the levels, "
                "as in x in ['mid', 'high'], or for a Dask frame call .categorize()"
            )
        if is_text or list(side.order) != sorted(side.order):
            orders.add(side.order)
    if len(orders) > 1:
        raise ValueError("it compares categoricals whose levels or orders differ")
    return orders.pop() if orders else None


def _ranks(value: Any, order: Levels) -> pa.Array | pa.Scalar:
    array = value if isinstance(value, pa.Array) else pa.array([value])
    ranks, missing = order.codes(array), array.is_null().to_numpy(zero_copy_only=False)
    if (unknown := (ranks < 0) & ~missing).any():
        stray = array[int(np.argmax(unknown))].as_py()
        raise ValueError(f"{stray!r} is none of the ordered levels {listing(order, 20)}")
    ranked = pa.array(ranks, mask=missing)
    return ranked if array is value else ranked[0]


def _comparable(value: Any, other: Any) -> pa.Array | pa.Scalar:
    """`value` in a type that Arrow compares with `other`."""
    if isinstance(value, list):
        raise ValueError("a spline or polynomial has several columns, and cannot be compared")
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        if not is_whole(other) and getattr(other, "type", None) != _LONG:
            raise ValueError(
                f"{value} has more digits than the column keeps. Use C(...) or a float"
            )
        return pa.scalar(value, _LONG)
    if not isinstance(value, pa.Array):
        return pa.scalar(int(value) if isinstance(value, bool) else value)
    value = decoded(value)
    if pa.types.is_duration(value.type):
        value = pa.array(times.in_days(value))
    if pa.types.is_boolean(value.type):
        return value.cast(pa.int8())
    if pa.types.is_floating(value.type):  # NaN is unknown, not unequal
        return pc.if_else(pc.is_nan(value), None, value)
    if pa.types.is_integer(value.type) and not is_whole(other) and not isinstance(other, str):
        return value.cast(pa.float64(), safe=False)
    return value.cast(_LONG) if value.type == pa.uint64() else value
