"""A formula's smooths: `by=` as a product of terms, and the columns that each penalty covers."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product as cartesian
from typing import NamedTuple, NoReturn

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.errors import DsubError
from dsub.formula.expressions.expression import Expression, TransformCall
from dsub.formula.expressions.smooths import SmoothTerm
from dsub.formula.expressions.transforms import State
from dsub.formula.parsing.terms import Formula, Term


class Curve(NamedTuple):
    """One smooth; or with a factor as its `by`, that of one level."""

    name: str
    #: The columns, or expressions, along which it runs.
    axes: tuple[str, ...]
    term: SmoothTerm
    state: State
    #: Its coefficients' places, in the formula's order.
    places: Ints

    def on_grid(self, points: int) -> tuple[Floats, Floats]:
        """(axes, any) a grid with so many points between knots, and (any, columns) its rows."""
        ranks = (np.linspace(0, len(k) - 1, points * (len(k) - 1) + 1) for k in self.state["axes"])
        lines = [
            np.interp(r, range(len(k)), k) for r, k in zip(ranks, self.state["axes"], strict=True)
        ]
        grid = np.array(np.meshgrid(*lines, indexing="ij")).reshape(len(lines), -1)
        return grid, np.array(self.term.apply(grid, self.state)).T


def smooth_of(factor: Expression) -> TransformCall | None:
    tree = factor.tree
    return (
        tree if isinstance(tree, TransformCall) and isinstance(tree.transform, SmoothTerm) else None
    )


def with_by_terms(formula: Formula) -> Formula:
    """`s(x, by=g)` is that smooth times `g`."""

    def expanded(term: Term) -> Term:
        calls = list(filter(None, map(smooth_of, term)))
        if len(calls) > 1:
            raise DsubError(
                f'"{":".join(factor.text for factor in term)}" multiplies two smooths. '
                "Write a smooth of two columns as te(x, z)."
            )
        return (*term, *(call.by for call in calls if call.by is not None))

    return replace(formula, terms=tuple(map(expanded, formula.terms)))


def with_constants(formula: Formula, is_categorical: Callable[[Expression], bool]) -> Formula:
    """A smooth whose `by` is a number keeps its constant, which is that number's own slope."""

    def uncentred(factor: Expression, term: Term) -> Expression:
        if (call := smooth_of(factor)) is None or call.by is None or is_categorical(term[-1]):
            return factor
        call = copy.copy(call)
        call.transform = replace(call.transform, is_centred=False)  # type: ignore[type-var]
        return replace(factor, tree=call)

    terms = tuple(tuple(uncentred(factor, term) for factor in term) for term in formula.terms)
    return replace(formula, terms=terms)


def curves_in(
    call: TransformCall, state: State, names: Sequence[Sequence[str]], own: int, first: int
) -> Iterator[Curve]:
    """Those of a product whose factors' columns have these names, and which starts at `first`."""
    assert isinstance(call.transform, SmoothTerm)
    widths = list(map(len, names))
    places = first + np.arange(math.prod(widths)).reshape(widths, order="F")
    others, title = [*names[:own], *names[own + 1 :]], f"{call.func.id}({', '.join(call.axes)})"  # type: ignore[attr-defined]
    by_others = np.moveaxis(places, own, -1).reshape(-1, widths[own])
    for labels, some in zip(cartesian(*others), by_others, strict=True):
        yield Curve(":".join([title, *labels]), call.axes, call.transform, state, some)


def refuse_smooths(taker: str, reason: str = "") -> NoReturn:
    reason = reason or "a small sample would choose another smoothness than the table does"
    raise DsubError(
        f"s() and te() do not go with {taker}: {reason}.\n"
        "Give the spline fixed degrees of freedom, as in cr(x, df=5, constraints='center')."
    )
