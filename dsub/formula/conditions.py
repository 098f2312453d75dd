"""The filter, judged without the rows: ranges of values go in, and "may hold a row" comes out.

Each comparison is made by the code that filters rows, on the ends of a range. Whatever cannot be
judged so may be true and may be false, and then the rows are read.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsub.arrays import Bools
from dsub.data.table import Comparison, Condition, Filter, Junction, Range, Request, Schema
from dsub.errors import DsubError
from dsub.formula.expressions.expression import Expression, column_name, parse
from dsub.formula.model import Model, Specification
from dsub.formula.parsing.naming import definitions, written_out

_MIRRORED: dict[type, ast.cmpop] = {
    ast.Lt: ast.Gt(),
    ast.LtE: ast.GtE(),
    ast.Gt: ast.Lt(),
    ast.GtE: ast.LtE(),
}
# Each relation, and the one that holds where it is false.
_RELATIONS = {
    ast.Eq: ("==", "!="),
    ast.NotEq: ("!=", "=="),
    ast.Lt: ("<", ">="),
    ast.LtE: ("<=", ">"),
    ast.Gt: (">", "<="),
    ast.GtE: (">=", "<"),
}
_MOST_CHOICES = 1_000
# A zone's clock may be set back, so a row's time on it may lie outside those of the range's ends.
# No two clocks differ by this much.
_CLOCK_MARGIN = timedelta(hours=32)


@dataclass(frozen=True)
class Where(Filter):
    """The filter of a specification that has one."""

    specification: Specification
    model: Model | None = None

    def on(self, schema: Schema) -> Where:
        return replace(self, model=Model.resolve(self.specification, schema))

    def on_keys(self, keys: Schema) -> Where:
        text, functions = self.specification.roles["where"], self.specification.functions
        named = definitions(columns := self.specification.columns, functions)
        is_name = text in keys.kinds or text in named
        written = Expression.of_column(text) if is_name else parse(text, functions)
        names = written_out(written, named).columns
        schema = replace(keys, kinds={**dict.fromkeys(names, "number"), **keys.kinds})
        return Where(Specification("~ 1", {"where": text}, functions, columns=columns)).on(schema)

    @property
    def request(self) -> Request:
        assert self.model is not None
        return self.model.request([])

    def may_hold(
        self, size: int, values: Mapping[str, pa.Array], ranges: Mapping[str, Range]
    ) -> Bools:
        model = self.model
        assert model is not None
        schema, labels, sources = model.schema, self.request.labels, model.sources.items()
        # Ordered levels, and numbers that come as text, are not compared in their stored order.
        unsorted = {*schema.orders, *schema.categoricals, *filter(schema.is_spelt, labels)}
        judge = _Judge(
            model,
            size,
            {name: values[own] for name, own in sources if own in values},
            {
                name: _widened(ranges[own])
                for name, own in sources
                if own in ranges.keys() - unsorted
            },
        )
        return judge.outcomes(model.roles["where"].tree).true

    def condition(self) -> Condition:
        assert self.model is not None
        return _condition(self.model, self.model.roles["where"].tree, negated=False)


def _condition(model: Model, node: ast.expr, negated: bool) -> Condition:
    """One that is met wherever the expression is true, or if `negated` wherever it is false."""
    match node:
        case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
            return _condition(model, operand, not negated)
        case ast.BoolOp(op, operands):
            members = [_condition(model, operand, negated) for operand in operands]
            return Junction(isinstance(op, ast.And) != negated, members)
        case ast.Name():
            return Comparison(model.sources[column_name(node)], "==", not negated)
        case ast.Compare(left, [ast.In() | ast.NotIn() as op], [ast.Constant() as listed]):
            choices: Any = listed.value
            if len(set(map(type, choices))) == 1 and len(choices) <= _MOST_CHOICES:
                each = [ast.Compare(left, [ast.Eq()], [ast.Constant(c)]) for c in choices]
                either = ast.BoolOp(ast.Or(), list(each))
                return _condition(model, either, negated != isinstance(op, ast.NotIn))
        case ast.Compare(left, [op], [right]):
            if isinstance(right, ast.Name):
                left, op, right = right, _MIRRORED.get(type(op), op), left
            if isinstance(left, ast.Name):
                with suppress(ValueError):  # it is no plain value
                    name, value = model.sources[column_name(left)], ast.literal_eval(right)
                    return Comparison(name, _RELATIONS[type(op)][negated], value)
        case ast.Compare(left, ops, others):
            pairs = zip([left, *others], ops, others, strict=False)
            both = ast.BoolOp(ast.And(), [ast.Compare(a, [op], [b]) for a, op, b in pairs])
            return _condition(model, both, negated)
    return Junction(True, [])


def _widened(ends: Range) -> Range:
    if getattr(ends.low.type, "tz", None) in (None, "UTC"):
        return ends
    margin = pa.scalar(_CLOCK_MARGIN, pa.duration(ends.low.type.unit))
    try:
        return Range(pc.subtract_checked(ends.low, margin), pc.add_checked(ends.high, margin))
    except pa.ArrowInvalid:
        return Range(*[pa.nulls(len(ends.low), ends.low.type)] * 2)


class _Outcomes(NamedTuple):
    """(groups,) each: whether an expression may be true in some row, and whether false."""

    true: Bools
    false: Bools

    def negated(self) -> _Outcomes:
        return _Outcomes(self.false, self.true)

    def both(self, other: _Outcomes) -> _Outcomes:
        return _Outcomes(self.true & other.true, self.false | other.false)

    def either(self, other: _Outcomes) -> _Outcomes:
        return _Outcomes(self.true | other.true, self.false & other.false)


@dataclass(frozen=True)
class _Judge:
    model: Model
    size: int
    values: Mapping[str, pa.Array]
    ranges: Mapping[str, Range]

    @property
    def _unknown(self) -> _Outcomes:
        return _Outcomes(np.ones(self.size, bool), np.ones(self.size, bool))

    def outcomes(self, node: ast.expr) -> _Outcomes:
        names = Expression("", node).columns
        if names and self.values.keys() >= set(names):
            truth = self._truth(node, self.values)
            if truth is None:
                return self._unknown
            return _Outcomes(_filled(truth, False), _filled(pc.invert(truth), False))
        match node:
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return self.outcomes(operand).negated()
            case ast.BoolOp(op, operands):
                join = _Outcomes.both if isinstance(op, ast.And) else _Outcomes.either
                return reduce(join, map(self.outcomes, operands))
            case ast.Compare(ast.Name() as column, [ast.In()], [ast.Constant() as choices]):
                return self._among(column, choices.value)
            case ast.Compare(left, ops, others):
                pairs = map(self._compared, [left, *others], ops, others)
                return reduce(_Outcomes.both, pairs)
        return self._unknown

    def _among(self, column: ast.Name, choices: Any) -> _Outcomes:
        # Beside a float, whole numbers are compared as floats, which long ones do not survive.
        if not choices or len(set(map(type, choices))) > 1:
            return self._unknown
        each = (self._compared(column, ast.Eq(), ast.Constant(choice)) for choice in choices)
        return _Outcomes(reduce(_Outcomes.either, each).true, self._unknown.false)

    def _compared(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> _Outcomes:
        if isinstance(right, ast.Name):
            left, op, right = right, _MIRRORED.get(type(op), op), left
        if not isinstance(left, ast.Name) or Expression("", right).columns:
            return self._unknown
        if (ends := self.ranges.get(name := column_name(left))) is None:
            return self._unknown

        def may_be(end: pa.Array, relation: ast.cmpop) -> Bools:
            truth = self._truth(ast.Compare(left, [relation], [right]), {name: end})
            return self._unknown.true if truth is None else _filled(truth, True)

        match op:
            case ast.Lt() | ast.GtE():
                found = _Outcomes(may_be(ends.low, ast.Lt()), may_be(ends.high, ast.GtE()))
            case ast.Gt() | ast.LtE():
                found = _Outcomes(may_be(ends.high, ast.Gt()), may_be(ends.low, ast.LtE()))
            case ast.Eq() | ast.NotEq():
                found = _Outcomes(
                    may_be(ends.low, ast.LtE()) & may_be(ends.high, ast.GtE()),
                    may_be(ends.low, ast.Lt()) | may_be(ends.high, ast.Gt()),
                )
            case _:
                return self._unknown
        return found if isinstance(op, ast.Lt | ast.Gt | ast.Eq) else found.negated()

    def _truth(self, node: ast.expr, columns: Mapping[str, pa.Array]) -> pa.Array | None:
        """None if it is not true or false. The pass that reads the rows reports any fault."""
        with suppress(DsubError):
            truth = self.model.scope(columns, self.size, {}).array(Expression("", node))
            return truth if truth.type == pa.bool_() else None
        return None


def _filled(truth: pa.Array, missing: bool) -> Bools:
    return np.asarray(truth.fill_null(missing).to_numpy(zero_copy_only=False))
