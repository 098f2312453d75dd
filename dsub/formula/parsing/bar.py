"""The bar of "y ~ x | firm + year^region": the text goes in, and the absorbed factors come out."""

from __future__ import annotations

import ast
import re

from dsub.errors import DsubError
from dsub.formula.expressions.expression import NAME, STRING, Expression, parse
from dsub.formula.expressions.functions import Functions

_PIECE = re.compile(rf"{STRING}|`[^`]*`|.", re.DOTALL)


def split(text: str, signs: str) -> list[str]:
    """The text cut at each of the signs that stands outside brackets and quotes."""
    parts, depth, start = [], 0, 0
    for piece in _PIECE.finditer(text):
        depth += (piece[0] in "([{") - (piece[0] in ")]}")
        if not depth and piece[0] in signs:
            parts.append(text[start : piece.start()])
            start = piece.end()
    return [*parts, text[start:]]


def before_bar(formula: str) -> str:
    return split(formula, "|")[0] if "|" in formula else formula


def has_bar(formula: object) -> bool:
    return isinstance(formula, str) and before_bar(formula) != formula


def refuse_bar(formula: object, taker: str) -> None:
    """Only a fit to all rows can absorb factors. `taker` names what was asked to."""
    if has_bar(formula):
        raise DsubError(
            f'{taker} cannot absorb the factors after "|", since a subsample misses most of their '
            'levels.\nUse dsub.fit (dsub fit) with method "auto", or write a factor of few levels '
            "as C(name) and leave out the bar."
        )


def after_bar(formula: str, functions: Functions) -> tuple[tuple[Expression, ...], ...]:
    """Each absorbed factor, as the expressions whose combinations are its levels."""
    if not has_bar(formula):
        return ()
    _, absorbed, *others = split(formula, "|")
    if others or len(split(absorbed, "~")) > 1:
        raise _unreadable(formula, 'it has more than one "|", or a "~" after the bar')
    factors: dict[frozenset[str], tuple[Expression, ...]] = {}
    for term in split(absorbed, "+"):
        parts = (_expression(formula, text.strip(), functions) for text in split(term, "^:"))
        by_text = {part.text: part for part in parts}
        factors.setdefault(frozenset(by_text), tuple(by_text.values()))
    return tuple(factors.values())


def factor_name(factor: tuple[Expression, ...]) -> str:
    return "^".join(part.text for part in factor)


def _expression(formula: str, text: str, functions: Functions) -> Expression:
    if not text:
        raise _unreadable(formula, "a factor is missing after the bar")
    if (name := re.fullmatch(NAME, text)) and not re.fullmatch(r"[\d.]+", text):
        return Expression.of_column(name["word"] or name["name"])
    if not re.fullmatch(r"[\w.]+\s*\(.*\)", text, re.DOTALL):
        raise _unreadable(formula, f'"{text[:80]}" is no factor')
    factor = parse(text, functions, factor=True)
    is_call = factor.coding is not None or isinstance(factor.tree, ast.Call)
    if factor.depth or not factor.columns or not is_call:
        raise _unreadable(formula, f'"{text[:80]}" is no factor that each row gives by itself')
    return Expression(text, factor.tree)


def _unreadable(formula: str, reason: str) -> DsubError:
    return DsubError(
        f'cannot read the formula "{formula[:200]}": {reason}.\n'
        'Absorbed factors look like "y ~ x | firm + year^region + I(age // 10)". '
        "Varying slopes and instruments are not available."
    )
