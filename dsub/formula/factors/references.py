"""A stated reference in an interaction that has a column for every level.

Without the term `treated`, `C(year, Treatment(2007)):treated` gives each year a column. If other
terms or absorbed factors explain `treated`, one of these columns is aliased, and the others are
measured from it. That one must be the stated reference.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product as cartesian

import numpy as np

from dsub.arrays import Bools, Ints
from dsub.formula.recipe import Recipe


def aliasing_order(recipe: Recipe, parameters: int) -> Ints:
    """(parameters,) the formula's order, but with each product's reference columns last in it.

    Of a collinear set, the last in this order is aliased.
    """
    order = np.arange(len(recipe.names))
    for span, _, ranks in _with_stated_reference(recipe):
        order[span] = order[span][np.argsort(ranks, kind="stable")]
    # An M-estimator's parameters are not the formula's terms.
    if not parameters or parameters % len(order):
        return np.arange(parameters)
    return np.concatenate([order + first for first in range(0, parameters, len(order))])


def unused(recipe: Recipe, estimable: Bools) -> Iterator[str]:
    """Warnings of the interactions whose stated reference has an estimate like any other level."""
    for span, texts, ranks in _with_stated_reference(recipe):
        is_estimated = len(estimable) >= span.stop and estimable[span][ranks > 1].all()
        if len(texts) > 1 and (ranks > 1).any() and is_estimated:
            yield (
                f'"{":".join(texts)}" has a coefficient for every level, the reference included, '
                "so none is a difference from the reference. For differences, write * for :."
            )


def _with_stated_reference(recipe: Recipe) -> Iterator[tuple[slice, list[str], Ints]]:
    """Each product of a factor with a stated reference: its places, factors and ranks.

    A column's rank counts 2 for each stated reference in it, and 1 for any other factor's.
    """
    first, factors = 0, recipe.model.factors
    references = {
        text for text, f in factors.items() if f.coding and f.coding.reference is not None
    }
    for product in recipe.products if references else ():
        ranks = [np.zeros(len(piece.names), int) for piece in product]
        span = slice(first, first := first + int(np.prod([len(each) for each in ranks])))
        stated = [piece.text in references for piece in product]
        if not any(stated):
            continue
        for piece, rank, is_stated in zip(product, ranks, stated, strict=True):
            if len(piece.names) == len(recipe.levels.get(piece.text, ())):
                rank[recipe.reference(recipe.model.factors[piece.text])] = 1 + is_stated
        # A product's first factor varies fastest.
        totals = np.array([sum(each) for each in cartesian(*reversed(ranks))])
        yield span, [piece.text for piece in product], totals
