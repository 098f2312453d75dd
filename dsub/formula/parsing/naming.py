"""Named expressions: `columns={"band": "cut(age, [25, 40])"}` lets `band` stand for its text."""

from __future__ import annotations

import ast
import copy
from collections.abc import Mapping
from dataclasses import replace

from dsub.errors import DsubError
from dsub.formula.expressions.expression import Expression, column_name, parse, walk
from dsub.formula.expressions.functions import Functions
from dsub.formula.parsing.bar import EffectTerm
from dsub.formula.parsing.terms import Formula

# Each name that is used twice doubles an expression.
_MOST_NODES = 20_000


def definitions(columns: Mapping[str, str], functions: Functions) -> dict[str, Expression]:
    """Each may use the names before it. Its own name there means the table's column."""
    known: dict[str, Expression] = {}
    for name, text in columns.items():
        known[name] = written_out(parse(text, functions, factor=True), known)
    return known


def written_out(expression: Expression, known: Mapping[str, Expression]) -> Expression:
    """The expression with the table's columns in place of the names. Its text stays."""
    if known.keys().isdisjoint(expression.columns):
        return expression
    tree = _replaced(expression.tree, known)
    if any(count > _MOST_NODES for count, _ in enumerate(walk(tree))):
        raise DsubError(f'"{expression.text}" is too long once its named columns are written out.')
    named = known[expression.column].coding if expression.column else None
    return Expression(expression.text, tree, expression.coding or named)


def in_formula(formula: Formula, known: Mapping[str, Expression]) -> Formula:
    if not known:
        return formula
    terms, squared, absorbed, instruments = (
        tuple(tuple(written_out(factor, known) for factor in term) for term in part)
        for part in (formula.terms, formula.squared, formula.absorbed, formula.instruments)
    )

    def effect(each: EffectTerm) -> EffectTerm:
        factor = tuple(written_out(part, known) for part in each.factor)
        return replace(
            each, factor=factor, variable=each.variable and written_out(each.variable, known)
        )

    slopes, *random = (tuple(map(effect, each)) for each in (formula.slopes, *formula.random))
    by_level = [
        *absorbed,
        *((*x.factor, x.variable) for x in slopes),
        *(term[0].factor for term in random),
    ]
    if any(factor and factor.depth for term in by_level for factor in term):
        raise DsubError(
            "an absorbed or random factor must be computed row by row, without qcut or lump."
        )
    response = formula.response and written_out(formula.response, known)
    return Formula(
        response, terms, squared, absorbed, slopes, formula.endogenous, instruments, tuple(random)
    )


def _replaced(node: ast.expr, known: Mapping[str, Expression]) -> ast.expr:
    if isinstance(node, ast.Name):
        return known[name].tree if (name := column_name(node)) in known else node
    node = copy.copy(node)
    for field, value in ast.iter_fields(node):
        if isinstance(value, ast.expr) and field != "func":
            setattr(node, field, _replaced(value, known))
        elif isinstance(value, list) and value and isinstance(value[0], ast.expr):
            setattr(node, field, [_replaced(each, known) for each in value])
    return node
