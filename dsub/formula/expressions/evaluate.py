"""The value of a checked expression on a batch of Arrow columns.

A missing value makes an expression's value missing, by SQL's rules for `and` and `or`.
"""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsub.arrays import Floats
from dsub.data import times
from dsub.data.columns import decoded, kind_of, normalise
from dsub.data.numbers import from_digits
from dsub.errors import DsubError
from dsub.formula.expressions.comparisons import Side, compare, difference, is_in, is_time, is_whole
from dsub.formula.expressions.expression import (
    CutCall,
    Expression,
    TransformCall,
    column_name,
    function_name,
    is_call,
)
from dsub.formula.expressions.functions import DATE_PARTS, NUMERIC, WHERE, Functions
from dsub.formula.expressions.transforms import State, Transform
from dsub.formula.expressions.uses import is_text
from dsub.formula.factors.indicators import cells_of
from dsub.formula.factors.levels import FLOATED, Levels, as_level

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


def order_key(name: str) -> str:
    """The key of the state that holds the levels of an ordered column."""
    return f"order(`{name}`)"


def part_key(node: ast.Call) -> str:
    """A scope's column of this name stands in for a date's part, such as `hour(at)`."""
    return "\0" + ast.unparse(node)


def as_floats(array: pa.Array) -> Floats:
    """A contiguous float64 view or copy, with NaN for null. Times and durations are in days."""
    array = decoded(array)
    if kind_of(array.type) in ("time", "duration"):
        return times.in_days(array)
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
    #: Columns of times, which may come as stamps (see `dsub.data.times`).
    stamped: frozenset[str] = frozenset()
    #: The levels of ordered columns, unless `states` has them.
    orders: Mapping[str, Levels] = field(default_factory=dict)

    def array(self, expression: Expression) -> pa.Array:
        """The expression's one column, of whatever type. Durations are in days."""
        if (name := expression.column) is not None and name not in self.stamped:
            array = self.columns[name]
        else:
            array = self._guarded(expression, self._array)
        return pa.array(as_floats(array)) if pa.types.is_duration(array.type) else array

    def values(self, name: str) -> pa.Array:
        """A column as numbers or times, even where it was read as labels."""
        return self._column(name)

    def groups(self, expression: Expression) -> pa.DictionaryArray:
        """The expression's values as codes, for clusters."""
        array = self.array(expression)
        if pc.is_null(array, nan_is_null=True).true_count:
            raise undefined(expression.text)
        if not pa.types.is_dictionary(array.type):
            return array.dictionary_encode()
        if expression.column not in self.spelt:
            return array
        names = pc.replace_substring_regex(array.dictionary, FLOATED, r"\1")
        return names.dictionary_encode().take(array.indices)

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
                return self._column(column_name(node))
            case ast.Tuple(items):
                return [as_floats(self._array(self._value(item))) for item in items]
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return pc.invert(self._truth(operand))
            case ast.UnaryOp(op, operand):
                return self._numeric(_ARITHMETIC[type(op)], [self._value(operand)])
            case ast.BinOp(left, ast.Sub(), right):
                return self._difference(self._side(left), self._side(right))
            case ast.BinOp(left, op, right):
                return self._numeric(_ARITHMETIC[type(op)], [self._value(left), self._value(right)])
            case ast.BoolOp(op, operands):
                join = pc.and_kleene if isinstance(op, ast.And) else pc.or_kleene
                return reduce(join, map(self._truth, operands))
            case ast.Compare(left, [ast.In() | ast.NotIn() as op], [choices]):
                side = self._side(left, as_text=is_text(choices))
                among = is_in(replace(side, value=self._array(side.value)), self._value(choices))
                return among if isinstance(op, ast.In) else pc.invert(among)
            case ast.Compare(left, ops, others):
                nodes = [left, *others]
                as_text = isinstance(ops[0], ast.Eq | ast.NotEq) and any(map(is_text, nodes))
                sides = [self._side(side, as_text=as_text) for side in nodes]
                pairs = zip(ops, sides, sides[1:], strict=False)
                return reduce(pc.and_kleene, (self._compare(*pair) for pair in pairs))
        assert isinstance(node, ast.Call)
        if isinstance(node, CutCall):
            return node.cut(as_floats(self._array(self._value(node.args[0]))))
        if isinstance(node, TransformCall):
            return self._transformed(node.transform, node.args[0], self.states[node.key])
        return self._call(function_name(node), node)

    def _transformed(self, transform: Transform, argument: ast.expr, state: State) -> Value:
        if transform.takes_several:
            return transform.apply(self._value(argument), state)
        x = self._array(self._value(argument))
        columns = transform.apply(x if transform.takes_labels else as_floats(x), state)
        return columns if transform.labels() or transform.makes_factor else pa.array(columns[0])

    def _filled(self, *arguments: ast.expr) -> Value:
        as_text = any(map(is_text, arguments))
        x, other = (self._array(self._side(each, as_text=as_text).value) for each in arguments)
        missing = pc.is_null(x := decoded(x), nan_is_null=True)
        if is_time(x) and pa.types.is_string((other := decoded(other)).type):
            return pc.if_else(missing, other.cast(pa.timestamp("us")).cast(x.type), x)
        if not any(kind_of(each.type) == "text" for each in (x, other)):
            is_exact = x.type == other.type or (is_whole(x) and is_whole(other))
            pair = (other.cast(x.type), x) if is_exact else map(as_floats, (other, x))
            return pc.if_else(missing, *pair)
        texts = (decoded(each).cast(pa.string()) for each in (other, x))
        return normalise(pc.if_else(missing, *texts))

    def _date_part(self, name: str, argument: ast.expr) -> Value:
        side = self._side(argument)
        if not is_time(side.value):
            raise ValueError(f"{name} needs a column of dates or times")
        clock = times.on_the_clock(side.value if side.stamps is None else side.stamps)
        if (endless := times.is_infinite(clock)) is not None:
            clock = pc.if_else(endless, None, clock)  # as in DuckDB, its parts are unknown
        clock = clock.cast(pa.timestamp("ms")) if pa.types.is_date(clock.type) else clock
        return getattr(pc, DATE_PARTS[name])(clock)

    def _column(self, name: str) -> pa.Array:
        column = self.columns[name]
        if not pa.types.is_dictionary(column.type):
            return column
        if column.type.value_type != pa.string():
            return decoded(column)
        if name in self.spelt:
            return from_digits(decoded(column))
        return times.instants(decoded(column)) if name in self.stamped else column

    def _side(self, node: ast.expr, *, as_text: bool = False) -> Side:
        """With `as_text`, numbers that came as text stay text."""
        if is_call(node, ["I"]):
            return self._side(node.args[0], as_text=as_text)
        if not isinstance(node, ast.Name):
            value = self._value(node)
            return Side(value, _own_order(value))
        name = column_name(node)
        column, state = self.columns[name], self.states.get(order_key(name))
        if as_text and name in self.spelt:
            return Side(column)
        order = Levels(state["levels"]) if state else self.orders.get(name)
        if order is not None and not order:
            order = _own_order(column) or order
        is_stamped = name in self.stamped and pa.types.is_dictionary(column.type)
        return Side(self._column(name), order, decoded(column) if is_stamped else None)

    def _difference(self, left: Side, right: Side) -> Value:
        values = [left.value, right.value]
        if any(map(is_time, values)) and all(is_time(x) or isinstance(x, str) for x in values):
            return difference(left, right)
        return self._numeric(np.subtract, values)

    def _choice(self, test: ast.expr, *branches: ast.expr) -> Value:
        as_text = any(map(is_text, branches))
        values = [self._side(branch, as_text=as_text).value for branch in branches]
        arrays = [decoded(self._array(value)) for value in values]
        if not any(pa.types.is_string(array.type) for array in arrays):
            return self._numeric(np.where, [self._value(test), *values])
        return normalise(pc.if_else(self._truth(test), *(a.cast(pa.string()) for a in arrays)))

    def _call(self, name: str, node: ast.Call) -> Value:
        if name in self.functions:
            given = [self._value(arg) for arg in node.args]
            arrays = [
                decoded(x).to_numpy(zero_copy_only=False) if isinstance(x, pa.Array) else x
                for x in given
            ]
            options = {str(keyword.arg): self._value(keyword.value) for keyword in node.keywords}
            try:
                result = self.functions[name](*arrays, **options)
            except Exception as error:
                raise ValueError(f"{name} raised {type(error).__name__}: {error}") from error
            shape = (len(result),) if isinstance(result, pa.Array) else np.shape(result)
            if shape != (self.size,):
                raise ValueError(f"{name} must return one value a row, not shape {shape}")
            return _returned(result)
        if name in WHERE:
            return self._choice(*node.args)
        if name == "sunab":
            arrays = [self._array(self._value(arg)) for arg in node.args]
            if any(
                is_time(x) or kind_of(x.type) == "text" for x in arrays if x.null_count < len(x)
            ):
                raise ValueError("its cohorts and periods must be numbers, such as year(date)")
            return cells_of(*map(as_floats, arrays))
        if name == "fillna":
            return self._filled(*node.args)
        if name == "hash":
            return hashed(self._array(self._side(node.args[0], as_text=True).value))
        if name in DATE_PARTS:
            part = self.columns.get(part_key(node))
            return self._date_part(name, node.args[0]) if part is None else part
        if name in NUMERIC:
            return self._numeric(NUMERIC[name][0], list(map(self._value, node.args)))
        value = self._value(node.args[0])
        if name == "I":
            return value
        missing = pc.is_null(self._array(value), nan_is_null=True)
        return missing if name == "isna" else pc.invert(missing)

    def _truth(self, node: ast.expr) -> pa.Array:
        array = self._array(self._value(node))
        return array if array.type == pa.bool_() else compare(ast.NotEq(), Side(array), Side(0))

    def _numeric(self, function: Callable[..., Any], values: list[Value]) -> Value:
        operands = [
            float(x) if isinstance(x, int | float) else as_floats(self._array(x)) for x in values
        ]
        result = function(*operands)
        whole = function in _WHOLE and all(map(is_whole, values))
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

    def _compare(self, op: ast.cmpop, left: Side, right: Side) -> pa.Array:
        if not isinstance(right.value, pa.Array):
            left = replace(left, value=self._array(left.value))
        return compare(op, left, right)


def undefined(text: str) -> DsubError:
    return DsubError(
        f'"{text}" is undefined (NaN) in some rows. '
        "Correct them, or leave them out with where= (--where)."
    )


def hashed(ids: pa.Array) -> pa.Array:
    """Whole numbers below 2**53, from the SipHash of each id's text. 7, 7.0 and "7" are one id."""
    from pandas.util import hash_array

    coded = ids if pa.types.is_dictionary(ids.type) else ids.dictionary_encode()
    values = coded.dictionary
    if pa.types.is_floating(values.type):
        values = pc.if_else(pc.is_nan(values), None, values)
        is_whole = pc.and_(pc.equal(values, pc.floor(values)), pc.less(pc.abs(values), 2.0**63))
        digits = pc.if_else(is_whole, values, 0).cast(pa.int64()).cast(pa.string())
        values = pc.if_else(is_whole, digits, values.cast(pa.string()))
    texts = pc.replace_substring_regex(values.cast(pa.string()), FLOATED, r"\1")
    hashes = hash_array(texts.fill_null("").to_numpy(zero_copy_only=False), categorize=False)
    missing = texts.is_null().to_numpy(zero_copy_only=False)
    return pa.array((hashes >> np.uint64(11)).astype(np.int64), mask=missing).take(coded.indices)


def _returned(result: Any) -> pa.Array:
    """What a user's function returned. A categorical keeps its categories, in their order."""
    if hasattr(result, "to_arrow"):  # Polars
        result = result.to_arrow()
    if hasattr(categorical := getattr(result, "array", result), "categories"):  # pandas
        codes, array = categorical.codes, pa.array(categorical.categories)
        result = pa.DictionaryArray.from_arrays(codes, array, mask=codes < 0, ordered=True)
    if not isinstance(result, pa.Array):
        result = np.asarray(result)
        result = pa.array(result, from_pandas=result.dtype == object)
    return normalise(result)


def _own_order(value: Value) -> Levels | None:
    if not getattr(getattr(value, "type", None), "ordered", False):
        return None
    return Levels(map(as_level, value.dictionary.to_pylist()))


def _is_long(value: Value) -> bool:
    """Whether a whole number, or a column of them, has more digits than a float holds."""
    ends = pc.min_max(value).as_py().values() if isinstance(value, pa.Array) else [value]
    return any(abs(end or 0) > 2**53 for end in ends)


def _integers(values: list[int | None]) -> pa.Array:
    for datatype in (pa.int64(), pa.uint64()):
        with suppress(OverflowError, pa.ArrowInvalid):
            return pa.array(values, datatype)
    return pa.array([None if value is None else float(value) for value in values])
