"""A batch goes through the kernel, which takes the loss's derivatives or is given them.

The commonest losses are compiled, and the kernel then reads the batch as it is stored. For any
other, NumPy first works out each row's terms. Both ways give the same sums.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dsub.arrays import Floats, Ints, constant, is_constant
from dsub.core import tuning
from dsub.core.null_model import NullSums
from dsub.core.predicted import predicted
from dsub.data.table import Batch
from dsub.errors import DsubError
from dsub.families.base import RowTerms
from dsub.families.gaussian import LeastSquares
from dsub.families.glm import DispersedGlm, Glm, as_glm, tabulated
from dsub.families.rowwise import squared_length
from dsub.families.terms import terms_of
from dsub.formula.block import Block
from dsub.formula.recipe import PREDICTING, Recipe
from dsub.formula.rows import Tally, usable
from dsub.linalg.design import Stored
from dsub.linalg.kernel_types import GIVEN, OUTLYING_SCORE, KernelLoss, KernelSums
from dsub.linalg.matrix import pairs
from dsub.linalg.moments import Swept
from dsub.structures.dense.scores import Scoring

#: It runs the kernel on a block, with its design, its loss, that loss's columns, and the sums.
Sweep = Callable[[Block, Stored, KernelLoss, Sequence[Floats], KernelSums], Swept]


class BatchSums(NamedTuple):
    """What a batch has given, beside the kernel's sums. Only `null` counts the outlying rows."""

    block: Block
    swept: Swept
    scalars: dict[str, float]
    #: The totals of `NullSums`.
    null: Floats | float
    #: (predictors, terms) if there are several predictors.
    gradients: Floats | float = 0.0
    #: The rows' terms, if they were given to the kernel.
    terms: RowTerms | None = None


def by_compiled_loss(
    batch: Batch, recipe: Recipe, scoring: Scoring, sweep: Sweep, sums: KernelSums, so_far: Tally
) -> BatchSums | None:
    """None, with nothing added, unless the kernel knows the loss.

    As in `on_usable`, the plain terms are not searched for NaN and infinity. A row that holds one
    is outlying, and so stays out of the sums. Then only the rest is done again, after a search.
    """
    family = scoring.family
    if not isinstance(family, Glm) or recipe.model.roles.keys() & {"freq_weights", "trials"}:
        return None
    if family.compiled(np.zeros(1)) == GIVEN:
        return None

    def add(trusted: frozenset[str], sums: KernelSums) -> BatchSums | None:
        block = Block(recipe, *usable(batch, recipe.model, trusted), allow_new=True)
        return None if trusted and block.tally.dropped else _compiled(block, scoring, sweep, sums)

    if not so_far.missing:
        with suppress(DsubError):  # the bad value may be in a row that the search will drop
            if (added := add(recipe.plain_columns, sums)) and not added.swept.has_overflowed:
                return added
            sums = sums.zeros() if added else sums
    return add(frozenset(), sums)


def _compiled(block: Block, scoring: Scoring, sweep: Sweep, sums: KernelSums) -> BatchSums | None:
    recipe, rows, family = block.recipe, block.rows, as_glm(scoring.family)
    y = recipe.response(rows, family, block.coded)
    if (kind := family.compiled(y)) == GIVEN:
        return None
    weights, design = recipe.weights(rows)[0], recipe.stored(rows, block.coded)
    offset, intercept = recipe.offset(rows), scoring.null_intercept
    assert intercept is not None
    # What rests on the response alone is worked out once for each distinct one.
    table = tabulated(y) if is_constant(weights) and not isinstance(family, LeastSquares) else None
    is_null_tabulated = table is not None and is_constant(offset)
    loss = KernelLoss(
        kind,
        scoring.gain,
        scoring.floor,
        scoring.misfit,
        tuning.REFUTING_SLOPE if scoring.separated else np.inf,
        np.nan if is_null_tabulated else float(intercept[0]),
        isinstance(family, DispersedGlm) and not isinstance(family, LeastSquares),
    )
    swept = sweep(block, design, loss, [y, offset, weights], sums)

    def totals(y: Floats, weights: Floats, counts: Floats | None = None) -> dict[str, float]:
        terms = family.likelihood_terms(np.asarray(y, float), weights).items()
        return {name: float(x.sum() if counts is None else x @ counts) for name, x in terms}

    whole = totals(y, weights) if table is None else totals(table[0], table[0] ** 0, table[1])
    outlying = _outlying(swept)
    less = totals(y[outlying], weights[outlying])
    scalars = {"loss": float(swept.losses.sum())} | {
        name: whole[name] - less[name] for name in whole
    }
    scalars |= {"pearson": swept.pearson} if loss.has_pearson else {}
    null = swept.null
    if table is not None and is_null_tabulated:
        null = np.array(family.derivatives(table[0], intercept + 0 * table[0])) @ table[1]
    return BatchSums(block, swept, scalars, null)


def by_given_terms(
    batch: Batch, recipe: Recipe, scoring: Scoring, sweep: Sweep, sums: KernelSums, so_far: Tally
) -> BatchSums:
    family = scoring.family
    block, eta = predicted(batch, recipe, family, scoring.coefficients, so_far, allow_new=True)
    observed = block.observations(family)
    derivatives = family.derivatives(observed.response, eta)
    terms = terms_of(family, observed, eta, derivatives, scoring.robust)

    squares = squared_length(derivatives.slope)
    priorities = np.abs(family.priority(observed.response, eta, derivatives))
    priorities += scoring.floor + scoring.misfit * squares
    priorities *= scoring.gain * observed.weights
    if scoring.separated:
        priorities[squares > tuning.REFUTING_SLOPE * derivatives.curvature] = np.inf
    columns = [priorities, terms.slope if eta.ndim == 1 else constant(0.0, len(block))]
    columns += [pair for weights in terms.grams.values() for pair in pairs(weights)]
    if scoring.summed_factors:
        rates = as_glm(family).rates(observed.response, eta, derivatives, observed.weights, terms)
        columns += [rates[name] for name in scoring.rates]
    swept = sweep(block, Stored.of(observed.design), KernelLoss(), columns, sums)

    if len(outlying := _outlying(swept)):
        terms = terms.only(np.bincount(outlying, minlength=len(block)) == 0)
    scalars, null = {name: x.sum() for name, x in terms.scalars.items()}, np.zeros(())
    if (intercept := scoring.null_intercept) is not None:
        has_offset = not recipe.model.roles.keys().isdisjoint(PREDICTING)
        null = NullSums.of(family, observed, intercept, observed.weights, has_offset).totals
    if eta.ndim == 1:
        return BatchSums(block, swept, scalars, null, terms=terms)
    gradients = observed.design.total(terms.slope, scoring.geometry.centre)
    return BatchSums(block, swept, scalars, null, gradients, terms)


def _outlying(swept: Swept) -> Ints:
    return swept.drawn[~(swept.scores < OUTLYING_SCORE)]
