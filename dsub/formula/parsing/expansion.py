"""Formulaic's operators, made to give up early on a formula that expands without bound.

The originals multiply out every combination first, so that `(a + b + c)**20` takes 3²⁰ steps.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import reduce
from itertools import product
from typing import Any

from formulaic.errors import FormulaParsingError
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

Terms = Collection[Term]

# How many factors may be multiplied, for each term allowed.
_WORK_PER_TERM = 250


class BoundedOperators(DefaultOperatorResolver):  # type: ignore[misc]
    """Raises OverflowError once any step has more than `most` terms. It serves one formula."""

    def __init__(self, most: int) -> None:
        super().__init__()
        self._most = most
        self._work_left = _WORK_PER_TERM * most
        #: The terms that were multiplied by themselves, as in `x^2`, which leaves them as they are.
        self.squared: dict[Term, None] = {}

    @property
    def operators(self) -> list[Operator]:
        ours: dict[str, Callable[[Terms, Terms], Terms]] = {
            "+": self._sum,
            ":": self._product,
            "*": lambda left, right: self._sum(left, right, self._product(left, right)),
            "/": self._nested,
            "in": lambda inner, outer: self._nested(outer, inner),
            "**": self._power,
            "^": self._power,
        }
        return [
            Operator(
                operator.symbol,
                arity=2,
                precedence=operator.precedence,
                associativity=operator.associativity,
                to_terms=ours[operator.symbol],
            )
            if operator.arity == 2 and operator.symbol in ours
            else operator
            for operator in super().operators
        ]

    def _sum(self, *parts: Terms) -> Terms:
        terms: Any = OrderedSet([term for part in parts for term in part])
        if len(terms) > self._most:
            raise OverflowError
        return terms  # type: ignore[no-any-return]

    def _times(self, left: Term, right: Term) -> Term:
        self._work_left -= len(left.factors) + len(right.factors)
        if self._work_left < 0:
            raise OverflowError
        return left * right

    def _product(self, left: Terms, right: Terms) -> Terms:
        if len(left) == 1 and list(left) == list(right):
            self.squared.update(dict.fromkeys(left))
        terms: dict[Term, None] = {}
        for pair in product(left, right):
            terms[self._times(*pair)] = None
            if len(terms) > self._most:
                raise OverflowError
        return OrderedSet(terms)  # type: ignore[no-any-return]

    def _nested(self, outer: Terms, inner: Terms) -> Terms:
        if not outer:
            raise FormulaParsingError("there is no term to nest in")
        return self._sum(outer, self._product([reduce(self._times, outer)], inner))

    def _power(self, base: Terms, exponent: Terms) -> Terms:
        factors = [factor for term in exponent for factor in term.factors]
        text = factors[0].expr if len(factors) == 1 else ""
        is_number = text.isdecimal() and factors[0].eval_method.value == "literal"
        if not is_number or len(text) > 9 or not int(text):
            raise FormulaParsingError("** takes a whole number above 0. Write powers in I(...)")
        terms = base
        for _ in range(int(text) - 1):
            before, terms = terms, self._product(terms, base)
            if [term.factors for term in terms] == [term.factors for term in before]:
                break
        return terms
