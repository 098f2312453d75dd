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
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsub.arrays import Bools
from dsub.data.table import Condition, Filter, Junction, Predicate, Range, Request, Schema
from dsub.errors import DsubError
from dsub.formula.expressions.expression import Expression, column_name, parse
from dsub.formula.model import Model, Specification
from dsub.formula.parsing.naming import definitions, written_out

#: Each relation: its sign, the relation where it is false, and the one with its sides swapped.
_RELATIONS: dict[type, tuple[str, type, type]] = {
    ast.Eq: ("==", ast.NotEq, ast.Eq),
    ast.NotEq: ("!=", ast.Eq, ast.NotEq),
    ast.Lt: ("<", ast.GtE, ast.Gt),
    ast.LtE: ("<=", ast.Gt, ast.GtE),
    ast.Gt: (">", ast.LtE, ast.Lt),
    ast.GtE: (">=", ast.Lt, ast.LtE),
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
        ranged = ranges.keys() - unsorted
        judge = _Judge(
            model,
            size,
            {name: values[source] for name, source in sources if source in values},
            {name: _widened(ranges[source]) for name, source in sources if source in ranged},
        )
        return judge.may_hold(model.roles["where"].tree, negated=False)

    def condition(self) -> Condition:
        assert self.model is not None
        return _condition(self.model, self.model.roles["where"].tree, negated=False)


def _joined(node: ast.expr, negated: bool) -> tuple[bool, list[ast.expr], bool] | None:
    """Whether all of some simpler expressions must hold or only one, those, and their negation.

    A negation moves inwards by De Morgan's laws. None stands for an expression without such parts.
    """
    match node:
        case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
            return True, [operand], not negated
        case ast.BoolOp(op, operands):
            return isinstance(op, ast.And) != negated, operands, negated
        case ast.Compare(left, [ast.In() | ast.NotIn() as op], [ast.Constant() as listed]):
            choices: Any = listed.value
            # Beside a float, whole numbers are compared as floats, which long ones do not survive.
            if len(set(map(type, choices))) == 1:
                negated ^= isinstance(op, ast.NotIn)
                each = (ast.Compare(left, [ast.Eq()], [ast.Constant(c)]) for c in choices)
                return negated, list(each), negated
        case ast.Compare(left, ops, others) if len(ops) > 1:
            pairs = zip([left, *others], ops, others, strict=False)
            return not negated, [ast.Compare(a, [op], [b]) for a, op, b in pairs], negated
    return None


def _compared(node: ast.expr, negated: bool) -> tuple[ast.Name, type, ast.expr] | None:
    """The column, the relation and the other side, if it compares a column with a constant."""
    if not isinstance(node, ast.Compare) or type(node.ops[0]) not in _RELATIONS:
        return None
    left, relation, right = node.left, type(node.ops[0]), node.comparators[0]
    if isinstance(right, ast.Name):
        left, relation, right = right, _RELATIONS[relation][2], left
    if not isinstance(left, ast.Name) or Expression("", right).columns:
        return None
    return left, _RELATIONS[relation][1] if negated else relation, right


def _condition(model: Model, node: ast.expr, negated: bool) -> Condition:
    """One that is met wherever the expression is true, or if `negated` wherever it is false."""
    if isinstance(node, ast.Name):
        return Predicate(model.sources[column_name(node)], "==", not negated)
    if (joined := _joined(node, negated)) and len(joined[1]) <= _MOST_CHOICES:
        needs_all, parts, negated = joined
        members = [_condition(model, part, negated) for part in parts]
        return Junction(needs_all, members) if len(members) > 1 else members[0]
    if not joined and (compared := _compared(node, negated)):
        column, relation, other = compared
        with suppress(ValueError):  # it is no plain value
            name, value = model.sources[column_name(column)], ast.literal_eval(other)
            return Predicate(name, _RELATIONS[relation][0], value)
    return Junction(True, [])


def _widened(ends: Range) -> Range:
    if getattr(ends.low.type, "tz", None) in (None, "UTC"):
        return ends
    margin = pa.scalar(_CLOCK_MARGIN, pa.duration(ends.low.type.unit))
    try:
        return Range(pc.subtract_checked(ends.low, margin), pc.add_checked(ends.high, margin))
    except pa.ArrowInvalid:
        return Range(*[pa.nulls(len(ends.low), ends.low.type)] * 2)


@dataclass(frozen=True)
class _Judge:
    """What is known of `size` groups of rows: some columns' one value, and others' ranges."""

    model: Model
    size: int
    values: Mapping[str, pa.Array]
    ranges: Mapping[str, Range]

    def may_hold(self, node: ast.expr, negated: bool) -> Bools:
        """(groups,) whether the expression may be true in some row, or if `negated` false."""
        names = Expression("", node).columns
        if names and self.values.keys() >= set(names):
            return self._truth(node, self.values, missing=False, negated=negated)
        if joined := _joined(node, negated):
            needs_all, parts, negated = joined
            each = (self.may_hold(part, negated) for part in parts)
            return reduce(np.logical_and if needs_all else np.logical_or, each)
        if not (compared := _compared(node, negated)) or names[0] not in self.ranges:
            return np.ones(self.size, bool)
        (column, relation, other), (low, high) = compared, self.ranges[names[0]]

        def at(end: pa.Array, relation: type) -> Bools:
            comparison = ast.Compare(column, [relation()], [other])
            return self._truth(comparison, {names[0]: end}, missing=True)

        if relation is ast.Eq:
            return at(low, ast.LtE) & at(high, ast.GtE)
        if relation is ast.NotEq:
            return at(low, ast.Lt) | at(high, ast.Gt)
        return at(low if relation in (ast.Lt, ast.LtE) else high, relation)

    def _truth(
        self, node: ast.expr, columns: Mapping[str, pa.Array], missing: bool, negated: bool = False
    ) -> Bools:
        """All true if it is not true or false. The pass that reads the rows reports any fault."""
        with suppress(DsubError):
            truth = self.model.scope(columns, self.size, {}).array(Expression("", node))
            if truth.type == pa.bool_():
                truth = pc.invert(truth) if negated else truth
                return np.asarray(truth.fill_null(missing).to_numpy(zero_copy_only=False))
        return np.ones(self.size, bool)
