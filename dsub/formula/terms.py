"""A formula's terms and their codings, worked out by formulaic without any data or `eval`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from dsub.errors import DsubError
from dsub.formula.expression import MAX_LENGTH, Expression, parse
from dsub.formula.functions import Functions

Term = tuple[Expression, ...]
#: The product of some factors: each one's text, and whether it loses its reference level.
Product = tuple[tuple[str, bool], ...]

# Formulaic expands a term of k factors into 2ᵏ, and compares them in pairs.
MAX_ORDER = 8
# Formulaic takes a column named "1" for the intercept, unless its name carries a mark.
_MARK = "\ue000"


@dataclass(frozen=True)
class Formula:
    response: Expression | None
    #: The intercept is the term without factors.
    terms: tuple[Term, ...]


def expressions_in(text: str, functions: Functions) -> dict[str, Expression]:
    """Every call or expression in the formula, checked, by its text."""
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos.sanitize_tokens import sanitize_python_code
    from formulaic.parser.algos.tokenize import tokenize

    if not isinstance(text, str):
        raise DsubError(f'the formula must be text such as "y ~ x", not {type(text).__name__}.')
    if len(text) > MAX_LENGTH:
        raise DsubError(f"the formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    try:
        calls = [token.token for token in tokenize(text) if token.kind is token.Kind.PYTHON]
        for call in calls:  # first as typed, so that only checked text reaches Python's parser
            parse(call, functions, factor=True)
        tidied = map(sanitize_python_code, calls)
        return {call: parse(call, functions, factor=True) for call in tidied}
    except (FormulaicError, SyntaxError) as error:
        raise _unreadable(text, error) from None


def read_formula(text: str, names: Sequence[str], functions: Functions, max_terms: int) -> Formula:
    """The formula's terms, with `.` standing for all of `names` but the response."""
    calls = expressions_in(text, functions)

    def expression(factor: Any) -> Expression:
        if factor.eval_method.value == "literal":
            raise DsubError(f'cannot use "{factor.expr}" in "{text}". Write arithmetic in I(...).')
        is_call = factor.eval_method.value == "python"
        spelt = factor.expr.replace(_MARK, "")
        return calls[spelt] if is_call else Expression.of_column(spelt)

    # Formulaic knows a factor by its text alone, and would take one for the other.
    for call in calls.keys() & names:
        if _bare(text) & {call, "."}:
            raise DsubError(f'"{call}" is both a column and an expression. Rename the column.')
    left, right = _sides(text, tuple(names), max_terms)
    factors = [factor for term in left for factor in term.factors]
    if len(factors) > 1:
        raise DsubError(f'"{text}" has several responses. Write arithmetic in I(...).')
    response = expression(factors[0]) if factors else None
    if response and "." in text:
        taken = {name.casefold() for name in response.columns if name not in names}
        rest = [n for n in names if n not in response.columns and n.casefold() not in taken]
        right = _sides(text, tuple(rest), max_terms)[1]
    terms = tuple(
        () if str(term) == "1" and not term.degree else tuple(map(expression, term.factors))
        for term in right
    )
    if not terms:
        raise DsubError(f'"{text}" has no terms. Name a column, or keep the intercept.')
    if len(terms) > max_terms:
        raise too_many_terms(f'"{text[:80]}" has {len(terms):,} terms, more', max_terms)
    return Formula(response, terms)


def _bare(text: str) -> set[str]:
    """The formula's names and signs, outside its calls."""
    from formulaic.parser.algos.tokenize import tokenize

    return {token.token for token in tokenize(text) if token.kind is not token.Kind.PYTHON}


@lru_cache(maxsize=64)
def _sides(text: str, names: tuple[str, ...], max_terms: int) -> tuple[list[Any], list[Any]]:
    """Formulaic's terms on the left and on the right, lowest order first."""
    from formulaic.parser import DefaultFormulaParser

    from dsub.formula.expansion import BoundedOperators

    available = [name + _MARK * (name == "1") for name in names]
    context = {"__formulaic_variables_available__": available}
    marked = text.replace("`1`", f"`1{_MARK}`")
    # Above the limit, since a later step may take terms away.
    operators = BoundedOperators(max_terms + 2_000)
    parser = DefaultFormulaParser(operator_resolver=operators, feature_flags={"twosided"})
    try:
        parsed = parser.get_terms(marked, context=context)
    except OverflowError:
        raise too_many_terms(f'"{text[:80]}" expands to more terms', max_terms) from None
    except Exception as error:  # stray tokens make formulaic raise errors of many kinds
        raise _unreadable(text, error) from None
    left, right = (parsed.lhs, parsed.rhs) if hasattr(parsed, "lhs") else ((), parsed.root)
    return list(left), sorted(right, key=lambda term: term.degree)


def too_many_terms(cause: str, max_terms: int) -> DsubError:
    return DsubError(
        f"{cause} than the limit of {max_terms:,} terms.\n"
        "Leave out id columns and high interactions, or raise max_terms= (--max-terms)."
    )


def _unreadable(text: str, error: Exception) -> DsubError:
    reason = "it is nested too deep" if isinstance(error, RecursionError) else str(error)
    reason = reason.partition("\n")[0]
    return DsubError(
        f'cannot read the formula "{text[:200]}": {reason.rstrip(".")}.\n'
        'A formula looks like "y ~ x + log(z) + C(group)". Put unusual names in `backticks`.'
    )


@lru_cache(maxsize=64)
def products_of(
    terms: tuple[tuple[str, ...], ...], spanning: frozenset[str]
) -> tuple[Product, ...]:
    """Code the terms so that the design has full rank, as formulaic does.

    `spanning` names the factors whose columns add up to 1. Formulaic sees only stand-ins.
    """
    if not spanning:
        return tuple(tuple((factor, False) for factor in term) for term in terms)
    import pandas as pd
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser.types import Factor, Term

    for term in terms:
        if len(spanning.intersection(term)) > MAX_ORDER:
            raise DsubError(f'"{":".join(term)}" joins more than {MAX_ORDER} factors. Join fewer.')
    texts = dict.fromkeys(factor for term in terms for factor in term)
    stand_ins = {text: f"f{number}" for number, text in enumerate(texts)}
    frame = pd.DataFrame(
        {
            name: pd.Categorical([0, 1]) if text in spanning else [0.0, 1.0]
            for text, name in stand_ins.items()
        }
    )
    one = Factor("1", eval_method="literal")
    formula = SimpleFormula(
        [
            Term([Factor(stand_ins[f], eval_method="lookup") for f in term] or [one])
            for term in terms
        ]
    )
    matrix: Any = ModelSpec(formula=formula, output="numpy").get_model_matrix(frame, context={})
    text_of = {name: text for text, name in stand_ins.items()}
    return tuple(
        tuple((text_of[scoped.factor.expr], scoped.reduced) for scoped in product.factors)
        for encoded in matrix.model_spec.structure
        for product in encoded.scoped_terms
    )
