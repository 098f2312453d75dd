"""The value of a checked expression on a batch of Arrow columns.

A missing value makes an expression's value missing, by SQL's rules for `and` and `or`.
"""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsub.arrays import Floats
from dsub.data.columns import decoded, kind_of, normalise
from dsub.errors import DsubError
from dsub.formula.expression import Expression, TransformCall, column_name, function_name
from dsub.formula.functions import NUMERIC, Functions
from dsub.formula.transforms import State

# An Arrow array, a Python constant, or the list of NumPy columns of a spline or polynomial.
Value = Any

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
# From whole numbers these give whole numbers, so that `C(hour // 6)` has the level 2, not 2.0.
_WHOLE: set[Any] = {np.add, np.subtract, np.multiply, np.floor_divide, np.mod, np.negative}
_WHOLE |= {np.positive, np.abs, np.sign, np.minimum, np.maximum, np.clip, np.where}
_EXACT: dict[Any, Callable[..., int]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.floor_divide: operator.floordiv,
    np.mod: operator.mod,
    np.negative: operator.neg,
}
# It holds every signed and every unsigned 64-bit integer.
_LONG = pa.decimal128(20, 0)
_COMPARISONS = {
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}


def as_floats(array: pa.Array) -> Floats:
    """A contiguous float64 view or copy, with NaN for null."""
    array = decoded(array)
    if kind_of(array.type) not in ("number", "boolean") and array.null_count < len(array):
        raise ValueError(
            f"it needs numbers, but gets values such as {str(array.drop_null()[0])!r}. "
            "To make a factor of them, write C(...)"
        )
    if array.null_count:
        array = pa.nulls(len(array)) if array.null_count == len(array) else array
        array = array.cast(pa.float64(), safe=False)
    return np.asarray(array.to_numpy(zero_copy_only=False), dtype=np.float64)


@dataclass(frozen=True)
class Scope:
    """All that an expression can see."""

    columns: Mapping[str, pa.Array]
    size: int
    functions: Functions
    states: Mapping[str, State]
    #: Columns of numbers that come as text, so that `C(code)` can tell "007" from "7".
    spelt: frozenset[str] = frozenset()

    def array(self, expression: Expression) -> pa.Array:
        """The expression's one column, of whatever type."""
        if expression.coding and expression.column:
            return self.columns[expression.column]
        return self._guarded(expression, self._array)

    def numbers(self, expression: Expression) -> list[Floats]:
        """The expression's columns, which must be numeric."""
        if (name := expression.column) is not None:  # the usual case, on the scan's hot path
            column = self.columns[name]
            if column.type == pa.float64() and not column.null_count:
                return [column.to_numpy()]
        return self._guarded(expression, self._numbers)  # type: ignore[no-any-return]

    def _guarded(self, expression: Expression, finish: Callable[[Value], Any]) -> Any:
        try:
            with np.errstate(all="ignore"):  # the caller looks for NaN and infinity, and says where
                return finish(self._value(expression.tree))
        except (ValueError, TypeError, ArithmeticError, pa.ArrowException) as error:
            raise DsubError(f'cannot evaluate "{expression.text}": {error}.') from error

    def _numbers(self, value: Value) -> list[Floats]:
        if isinstance(value, list):
            return [np.ascontiguousarray(column, float) for column in value]
        return [as_floats(self._array(value))]

    def _array(self, value: Value) -> pa.Array:
        if isinstance(value, list):
            raise ValueError("a spline or polynomial has several columns, and must stand alone")
        return value if isinstance(value, pa.Array) else normalise(pa.repeat(value, self.size))

    def _value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name():
                column = self.columns[column_name(node)]
                return (
                    decoded(column).cast(pa.float64())
                    if column_name(node) in self.spelt
                    else column
                )
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return pc.invert(self._truth(operand))
            case ast.UnaryOp(op, operand):
                return self._numeric(_ARITHMETIC[type(op)], [operand])
            case ast.BinOp(left, op, right):
                return self._numeric(_ARITHMETIC[type(op)], [left, right])
            case ast.BoolOp(op, operands):
                join = pc.and_kleene if isinstance(op, ast.And) else pc.or_kleene
                return reduce(join, map(self._truth, operands))
            case ast.Compare(left, [ast.In() | ast.NotIn() as op], [choices]):
                found = _is_in(self._array(self._value(left)), self._value(choices))
                return found if isinstance(op, ast.In) else pc.invert(found)
            case ast.Compare(left, ops, others):
                sides = [self._value(side) for side in (left, *others)]
                pairs = zip(ops, sides, sides[1:], strict=False)
                return reduce(pc.and_kleene, (self._compare(*pair) for pair in pairs))
            case TransformCall():
                x = as_floats(self._array(self._value(node.args[0])))
                columns = node.transform.apply(x, self.states[node.key])
                return columns if node.transform.labels() else pa.array(columns[0])
        assert isinstance(node, ast.Call)
        return self._call(function_name(node), node)

    def _call(self, name: str, node: ast.Call) -> Value:
        if name in self.functions:
            given = [self._value(arg) for arg in node.args]
            arrays = [
                decoded(x).to_numpy(zero_copy_only=False) if isinstance(x, pa.Array) else x
                for x in given
            ]
            options = {str(keyword.arg): self._value(keyword.value) for keyword in node.keywords}
            try:
                result = np.asarray(self.functions[name](*arrays, **options))
            except Exception as error:
                raise ValueError(f"{name} raised {type(error).__name__}: {error}") from error
            if result.shape != (self.size,):
                raise ValueError(f"{name} must return one value a row, not shape {result.shape}")
            return normalise(pa.array(result))
        if name in NUMERIC:
            return self._numeric(NUMERIC[name][0], node.args)
        value = self._value(node.args[0])
        if name == "I":
            return value
        missing = pc.is_null(self._array(value), nan_is_null=True)
        return missing if name == "isna" else pc.invert(missing)

    def _truth(self, node: ast.expr) -> pa.Array:
        array = self._array(self._value(node))
        return array if array.type == pa.bool_() else self._compare(ast.NotEq(), array, 0)

    def _numeric(self, function: Callable[..., Any], nodes: list[ast.expr]) -> Value:
        values = [self._value(node) for node in nodes]
        operands = [
            float(x) if isinstance(x, int | float) else as_floats(self._array(x)) for x in values
        ]
        result = function(*operands)
        whole = function in _WHOLE and all(map(_is_whole, values))
        if whole and function in _EXACT and any(map(_is_long, values)):
            return self._exactly(_EXACT[function], values)
        if function is np.mod and np.any(np.abs(operands[0]) > 2**53):
            raise ValueError("its numbers have more digits than a float keeps, so % is unknown")
        if np.ndim(result) == 0:
            return int(result) if whole and abs(result) < 2**53 else float(result)
        nulls = [x.is_null() for x in values if isinstance(x, pa.Array) and x.null_count]
        missing = reduce(pc.or_, nulls).to_numpy(zero_copy_only=False) if nulls else None
        if whole and np.all(np.abs(result) < 2**53):
            result = result.astype(np.int64)
        return pa.array(result, mask=missing)

    def _exactly(self, function: Callable[..., int], values: list[Value]) -> Value:
        """In Python's integers, since floats would get `id % 10` wrong for a 64-bit id."""
        if not any(isinstance(x, pa.Array) for x in values):
            return function(*values)
        columns = [x.to_pylist() if isinstance(x, pa.Array) else [x] * self.size for x in values]
        rows = zip(*columns, strict=True)
        return _integers([None if None in row else function(*row) for row in rows])

    def _compare(self, op: ast.cmpop, left: Value, right: Value) -> pa.Array:
        if not isinstance(right, pa.Array):
            left = self._array(left)
        sides = [_comparable(left, right), _comparable(right, left)]
        try:
            return pc.call_function(_COMPARISONS[type(op)], sides)
        except pa.ArrowNotImplementedError:
            kinds = " with ".join(kind_of(side.type) for side in sides)
            raise ValueError(
                f"it compares {kinds}. Only text and dates go in quotes: "
                "check what kind of values the column holds"
            ) from None


def _is_whole(value: Value) -> bool:
    if isinstance(value, pa.Array):
        return bool(pa.types.is_integer(value.type) or pa.types.is_boolean(value.type))
    return isinstance(value, int)


def _is_long(value: Value) -> bool:
    """Whether a whole number, or a column of them, has more digits than a float holds."""
    ends = pc.min_max(value).as_py().values() if isinstance(value, pa.Array) else [value]
    return any(abs(end or 0) > 2**53 for end in ends)


def _integers(values: list[int | None]) -> pa.Array:
    for datatype in (pa.int64(), pa.uint64()):
        with suppress(OverflowError, pa.ArrowInvalid):
            return pa.array(values, datatype)
    return pa.array([None if value is None else float(value) for value in values])


def _comparable(value: Value, other: Value) -> pa.Array | pa.Scalar:
    """`value` in a type that Arrow compares with `other` as a person would."""
    if isinstance(value, list):
        raise ValueError("a spline or polynomial has several columns, and cannot be compared")
    if isinstance(value, str) and kind_of(other.type) == "time":
        return _moment(value, other.type)
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        if not _is_whole(other) and getattr(other, "type", None) != _LONG:
            raise ValueError(
                f"{value} has more digits than the column keeps. Use C(...) or a float"
            )
        return pa.scalar(value, _LONG)
    if not isinstance(value, pa.Array):
        return pa.scalar(int(value) if isinstance(value, bool) else value)
    value = decoded(value)
    if pa.types.is_boolean(value.type):
        return value.cast(pa.int8())
    if pa.types.is_floating(value.type):  # NaN is unknown, not unequal
        return pc.if_else(pc.is_nan(value), None, value)
    if pa.types.is_integer(value.type) and not _is_whole(other) and not isinstance(other, str):
        return value.cast(pa.float64(), safe=False)
    return value.cast(_LONG) if value.type == pa.uint64() else value


def _moment(text: str, like: pa.DataType) -> pa.Scalar:
    from datetime import datetime

    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"write the date {text!r} as 2026-01-31 or 2026-01-31 18:30") from None
    zone = getattr(like, "tz", None)
    scalar = pa.scalar(moment)
    return pc.assume_timezone(scalar, zone) if zone and moment.tzinfo is None else scalar


def _is_in(array: pa.Array, choices: tuple[Any, ...]) -> pa.Array:
    if not choices:
        raise ValueError("the list of values is empty")
    array = _comparable(array, 0.5 if float in map(type, choices) else 0)
    values = [_comparable(choice, array).as_py() for choice in choices]
    listed = pa.array(values, _LONG if array.type == _LONG else None)
    if kind_of(listed.type) != kind_of(array.type):
        raise ValueError(f"it looks for {kind_of(listed.type)} in a {kind_of(array.type)} column")
    if kind_of(array.type) == "time":
        array = array.cast(listed.type, safe=False)
    return pc.if_else(array.is_null(), None, pc.is_in(array, listed))
