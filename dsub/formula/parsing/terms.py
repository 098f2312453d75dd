"""A formula's terms and their codings, worked out by formulaic without any data or `eval`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from dsub.errors import DsubError
from dsub.formula.expressions.expression import MAX_LENGTH, Expression, centred, parse
from dsub.formula.expressions.functions import Functions
from dsub.formula.parsing.bar import EffectTerm, RandomTerm, after_bar, parts_of, random_terms
from dsub.formula.parsing.quoting import masked, stand_in, unmasked_call, unmasked_names

Term = tuple[Expression, ...]
#: The product of some factors: each one's text, and whether it loses its reference level.
Product = tuple[tuple[str, bool], ...]

# Formulaic expands a term of k factors into 2ᵏ, and compares them in pairs.
MAX_ORDER = 8


@dataclass(frozen=True)
class Formula:
    response: Expression | None
    #: The intercept is the term without factors.
    terms: tuple[Term, ...]
    #: The terms that the text multiplies by themselves, to no effect.
    squared: tuple[Term, ...] = ()
    #: The factors after the bar. They take the intercept's place, which then has no column.
    absorbed: tuple[Term, ...] = ()
    #: The slopes after the bar, as in "firm[trend]".
    slopes: tuple[EffectTerm, ...] = ()
    #: How many of the last terms are endogenous, and the instruments that are no terms.
    endogenous: int = 0
    instruments: tuple[Term, ...] = ()
    #: A formula that has these has no absorbed factors or slopes.
    random: tuple[RandomTerm, ...] = ()

    @cached_property
    def effects(self) -> tuple[EffectTerm, ...]:
        """The factors' intercepts, and then the slopes.

        Beside an absorbed intercept a slope's variable is centred, which keeps a year's digits.
        """
        if self.random:
            effects = (effect for term in self.random for effect in term)
            return tuple(sorted(effects, key=lambda effect: effect.variable is not None))
        intercepts = tuple(map(EffectTerm, self.absorbed))
        keys = {effect.key for effect in intercepts}
        return intercepts + tuple(
            EffectTerm(x.factor, centred(x.variable)) if x.variable and x.key in keys else x
            for x in self.slopes
        )

    @property
    def absorbs_constant(self) -> bool:
        """Whether a fit with a bar or instruments eliminates it, and so may centre the columns."""
        return bool(self.absorbed) or (() in self.terms and not (self.slopes or self.random))

    @property
    def has_cohorts(self) -> bool:
        codings = (factor.coding for term in self.terms for factor in term)
        return any(x.indicators.by_cohort for x in codings if x and x.indicators)


def variable_of(factor: Expression) -> Expression | None:
    """The `treated` of `i(year, treated)`, which is a factor of the same term."""
    return factor.coding.indicators.variable if factor.coding and factor.coding.indicators else None


def as_written(term: Term) -> Term:
    """Without the factors that stand inside another."""
    inside = {variable.text for variable in map(variable_of, term) if variable}
    return tuple(factor for factor in term if factor.text not in inside)


def expressions_in(text: str, functions: Functions) -> dict[str, Expression]:
    """Every call or expression in the formula, checked, by its text."""
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos.sanitize_tokens import sanitize_python_code

    if not isinstance(text, str):
        raise DsubError(f'the formula must be text such as "y ~ x", not {type(text).__name__}.')
    if len(text) > MAX_LENGTH:
        raise DsubError(f"the formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    after_bar(text, functions)
    random_terms(text, functions)
    try:
        model, _, *stages, _ = parts_of(text)
        tokens = [token for part in filter(None, [model, *stages]) for token in _tokens(part)]
        calls = [token.token for token in tokens if token.kind is token.Kind.PYTHON]
        for call in calls:  # first as typed, so that only checked text reaches Python's parser
            parse(unmasked_call(call), functions, factor=True)
        tidied = (unmasked_call(sanitize_python_code(call)) for call in calls)
        return {call: parse(call, functions, factor=True) for call in tidied}
    except (FormulaicError, SyntaxError) as error:
        raise _unreadable(text, error) from None


def read_formula(text: str, names: Sequence[str], functions: Functions, max_terms: int) -> Formula:
    """The formula's terms, with `.` standing for all of `names` but the response."""
    calls = expressions_in(text, functions)
    effects, random = after_bar(text, functions), random_terms(text, functions)
    text, _, *stages, _ = parts_of(text)
    absorbed = tuple(effect.factor for effect in effects if effect.variable is None)

    def expression(factor: Any) -> Expression:
        if factor.eval_method.value == "literal":
            spelt = unmasked_call(factor.expr)
            raise DsubError(f'cannot use "{spelt}" in "{text}". Write arithmetic in I(...).')
        if factor.eval_method.value == "python":
            return calls[unmasked_call(factor.expr)]
        return Expression.of_column(unmasked_names(factor.expr))

    def term_of(term: Any) -> Term:
        if str(term) == "1" and not term.degree:
            return ()
        pairs = ((factor, variable_of(factor)) for factor in map(expression, term.factors))
        return tuple({x.text: x for pair in pairs for x in pair if x}.values())

    # A recipe knows a factor by its text alone, and would take one for the other.
    for call in calls.keys() & names:
        if _bare(text) & {call, "."}:
            raise DsubError(f'"{call}" is both a column and an expression. Rename the column.')
    left, right, squared = _sides(text, tuple(names), max_terms)
    factors = [factor for term in left for factor in term.factors]
    if len(factors) > 1:
        raise DsubError(
            f'"{text}" has several responses, which only a fit takes, joined by +. '
            "Write arithmetic in I(...)."
        )
    response = expression(factors[0]) if factors else None
    endogenous, instruments = (
        tuple(filter(None, map(term_of, _sides(part, (), max_terms)[1]))) if part else ()
        for part in stages
    )
    if response and "." in text:
        factors_by_level = (x.factor for x in (*effects, *(term[0] for term in random)))
        used = {*response.columns, *(part.column or "" for x in factors_by_level for part in x)}
        used |= {name for term in endogenous + instruments for x in term for name in x.columns}
        taken = {name.casefold() for name in used if name not in names}
        rest = [n for n in names if n not in used and n.casefold() not in taken]
        right = _sides(text, tuple(rest), max_terms)[1]
    terms = tuple(map(term_of, right))
    if absorbed and () not in terms:
        terms = ((), *terms)
    if any(stages):
        _require_roles(terms, endogenous, instruments)
        terms += endogenous
    if not terms:
        raise DsubError(f'"{text}" has no terms. Name a column, or keep the intercept.')
    if len(terms) > max_terms:
        raise too_many_terms(f'"{text[:80]}" has {len(terms):,} terms, more', max_terms)
    squares = tuple(tuple(map(expression, term.factors)) for term in squared if term.degree)
    slopes = effects[len(absorbed) :]
    formula = Formula(
        response, terms, squares, absorbed, slopes, len(endogenous), instruments, random
    )
    _require_cohorts_alone(formula)
    return formula


def _require_cohorts_alone(formula: Formula) -> None:
    by_cohort = [term for term in formula.terms if Formula(None, (term,)).has_cohorts]
    if sum(map(len, by_cohort)) > 1:
        raise DsubError(
            "sunab must stand once and alone, since its averages are weighted by the cohorts' "
            "rows. For its effects within groups, fit with by= (--by)."
        )
    if by_cohort and not formula.absorbed:
        raise DsubError(
            "sunab compares cohorts within units and periods, so it needs their effects. "
            'Absorb them, as in "y ~ sunab(cohort, year) | unit + year".'
        )


def _require_roles(*roles: Sequence[Term]) -> None:
    """The exogenous terms, the endogenous ones and the instruments must all be different."""
    exogenous, endogenous, instruments = (
        {frozenset(x.text for x in term): ":".join(x.text for x in term) for term in terms}
        for terms in roles
    )
    if not endogenous or not instruments:
        raise DsubError('name an endogenous term and an instrument, as in "y ~ x | price ~ cost".')
    for key in endogenous.keys() & (exogenous.keys() | instruments.keys()):
        raise DsubError(
            f'"{endogenous[key]}" is endogenous, so it can be no instrument and no exogenous term. '
            "Leave it out there."
        )
    for key in instruments.keys() & exogenous.keys():
        raise DsubError(
            f'"{instruments[key]}" is both a term and an instrument. The exogenous terms are their '
            "own instruments: list only those that the model excludes."
        )


@lru_cache(maxsize=16)
def _tokens(text: str) -> tuple[Any, ...]:
    from formulaic.parser.algos.tokenize import tokenize

    return tuple(tokenize(masked(text)))


def _bare(text: str) -> set[str]:
    """The formula's names and signs, outside its calls."""
    return {unmasked_names(t.token) for t in _tokens(text) if t.kind is not t.Kind.PYTHON}


def _with_stand_ins(text: str) -> str:
    """The masked formula, in which a column has one spelling outside calls, quoted or not."""
    source, pieces, done = masked(text), [], 0
    for token in _tokens(text):
        if token.kind is token.Kind.NAME:
            pieces += [source[done : token.source_start], stand_in(unmasked_names(token.token))]
            done = token.source_end + 1
    return "".join([*pieces, source[done:]])


@lru_cache(maxsize=64)
def _sides(text: str, names: tuple[str, ...], max_terms: int) -> tuple[list[Any], ...]:
    """Formulaic's terms on the left, on the right (lowest order first), and those squared."""
    from formulaic.parser import DefaultFormulaParser

    from dsub.formula.parsing.expansion import BoundedOperators

    context = {"__formulaic_variables_available__": list(map(stand_in, names))}
    # Above the limit, since a later step may take terms away.
    operators = BoundedOperators(max_terms + 2_000)
    parser = DefaultFormulaParser(operator_resolver=operators, feature_flags={"twosided"})
    try:
        parsed = parser.get_terms(_with_stand_ins(text), context=context)
    except OverflowError:
        raise too_many_terms(f'"{text[:80]}" expands to more terms', max_terms) from None
    except Exception as error:  # stray tokens make formulaic raise errors of many kinds
        raise _unreadable(text, error) from None
    left, right = (parsed.lhs, parsed.rhs) if hasattr(parsed, "lhs") else ((), parsed.root)
    return list(left), sorted(right, key=lambda term: term.degree), list(operators.squared)


def too_many_terms(cause: str, max_terms: int) -> DsubError:
    return DsubError(
        f"{cause} than the limit of {max_terms:,} terms.\n"
        "Leave out id columns and high interactions, or raise max_terms= (--max-terms). "
        'A fit can also absorb a factor of many levels, as in "y ~ x | firm".'
    )


def _unreadable(text: str, error: Exception) -> DsubError:
    reason = "it is nested too deep" if isinstance(error, RecursionError) else str(error)
    reason = unmasked_names(reason.partition("\n")[0])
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
