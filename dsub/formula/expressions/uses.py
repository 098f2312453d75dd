"""How an expression uses its columns, which decides how they must be read."""

from __future__ import annotations

import ast
from collections.abc import Container, Iterator

from dsub.data.table import Schema
from dsub.errors import DsubError
from dsub.formula.expressions.expression import (
    CutCall,
    Expression,
    TransformCall,
    children,
    column_name,
    function_name,
    is_call,
    walk,
)
from dsub.formula.expressions.functions import DATE_PARTS, WHERE, Functions


def compared(tree: ast.expr) -> Iterator[str]:
    """The columns inside a comparison, a band, a part of a date, or a difference of dates."""
    for node in walk(tree):
        is_difference = isinstance(node, ast.BinOp) and any(map(is_text, (node.left, node.right)))
        if isinstance(node, ast.Compare | CutCall) or is_difference or is_call(node, DATE_PARTS):
            yield from Expression("", node).columns


def numbers_in(node: ast.expr) -> Iterator[ast.Name | ast.Call]:
    """The columns and the parts of dates that an expression is a function of."""
    if isinstance(node, ast.Name) or is_call(node, DATE_PARTS):
        yield node
        return
    for child in children(node):
        yield from numbers_in(child)


def ranked(tree: ast.expr) -> Iterator[str]:
    """The columns inside a comparison by size."""
    for node in walk(tree):
        if any(
            isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for op in getattr(node, "ops", ())
        ):
            yield from compared(node)


def quoted(tree: ast.expr) -> Iterator[str]:
    """The columns that are matched with text, as in `code == '07'`, joined to it, or hashed."""
    for node in walk(tree):
        if is_call(node, ["hash"]) and isinstance(node.args[0], ast.Name):
            yield column_name(node.args[0])
        match node:
            case ast.Compare(left, [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()], [right]):
                sides = [left, right]
            case _:
                sides = _branches(node)
        if any(map(is_text, sides)):
            yield from (column_name(side) for side in sides if isinstance(side, ast.Name))


def is_text(node: ast.expr) -> bool:
    """Whether it is text, or a list of texts, whatever the table holds."""
    if isinstance(node, ast.Constant):
        values = node.value if isinstance(node.value, tuple) else [node.value]
        return any(isinstance(value, str) for value in values)
    if isinstance(node, CutCall) or (
        isinstance(node, TransformCall) and node.transform.makes_factor
    ):
        return True
    return any(map(is_text, _branches(node)))


def passed_on(node: ast.expr) -> Iterator[str]:
    """The column that the expression is, perhaps with its gaps filled from others."""
    if isinstance(node, ast.Name):
        yield column_name(node)
    elif is_call(node, ["fillna"]):
        for argument in node.args:
            yield from passed_on(argument)


def _branches(node: ast.expr) -> list[ast.expr]:
    """The arguments of which one is the call's value."""
    if is_call(node, WHERE):
        return node.args[1:]
    return node.args if is_call(node, ["I", "fillna"]) else []


def counted(node: ast.expr, times: Container[str], functions: Functions) -> Iterator[str]:
    """Those of the columns `times` that become numbers of days, and so need a day to count from."""

    def is_moment(side: ast.expr) -> bool:
        return column_name(side) in times if isinstance(side, ast.Name) else is_text(side)

    inner: list[ast.expr] = []
    match node:
        case ast.Name() if is_moment(node):
            yield column_name(node)
        case ast.BinOp(left, op, right):
            if not (isinstance(op, ast.Sub) and is_moment(left) and is_moment(right)):
                inner = [left, right]
        case ast.UnaryOp(operand=operand):
            inner = [operand]
        case ast.Call(args=args) if function_name(node) not in {*functions, *DATE_PARTS}:
            inner = args
    for child in inner:
        yield from counted(child, times, functions)


def refuse_tilde(role: str, expression: Expression, schema: Schema) -> None:
    """R starts an option with "~", as in `weights = ~w`. Here "~" negates the first name alone.

    So it may lead only as the negation of a truth value. In a filter, any number is one.
    """
    text, node = expression.text.strip(), expression.tree
    if not text.startswith("~") or expression.column:
        return
    while isinstance(node, ast.BoolOp):
        node = node.values[0]
    # In "~a == 1" and "~a + b" the negation is an operand, which R would read otherwise.
    if isinstance(node, ast.UnaryOp) and (role == "where" or _is_truth(node, schema)):
        return
    raise DsubError(
        f'{role.split()[0]} "{text}" starts with "~", which here means "not", and starts no '
        f'formula as in R.\nWrite "{text[1:].strip()}". To negate a name, write (not name).'
    )


def _is_truth(node: ast.expr, schema: Schema) -> bool:
    match node:
        case ast.UnaryOp(ast.Invert() | ast.Not(), operand):
            return _is_truth(operand, schema)
        case ast.Name():
            return schema.kinds[schema.find(column_name(node))] == "boolean"
        case ast.Call():
            return function_name(node) in ("isna", "notna")
    return isinstance(node, ast.Compare | ast.BoolOp)
