"""A batch as numbers, with its linear predictor."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from dsub.arrays import Floats
from dsub.data.table import Batch
from dsub.errors import DsubError
from dsub.families.base import Family
from dsub.families.kinds import Nonlinear
from dsub.formula.block import Block
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally, usable
from dsub.linalg.moments import linear_predictor


def predicted(
    batch: Batch,
    recipe: Recipe,
    family: Family,
    coefficients: Floats,
    so_far: Tally,
    *,
    allow_new: bool = False,
) -> tuple[Block, Floats]:
    """The batch's usable rows, and their linear predictor. `so_far` counts the part's earlier rows.

    A search of every column for NaN and infinity costs a tenth of a scan. Either would show in
    the linear predictor, so while no row has lacked a value the plain terms are not searched.
    """

    def attempt(trusted: frozenset[str]) -> tuple[Block, Floats]:
        block = Block(recipe, *usable(batch, recipe.model, trusted), allow_new)
        observed = block.observations(family)
        return block, linear_predictor(observed.design, coefficients, observed.offset)

    if not isinstance(family, Nonlinear) and not so_far.missing:
        with suppress(DsubError):  # the bad value may be in a row that the search will drop
            block, eta = attempt(recipe.plain_columns)
            if not block.tally.dropped and np.isfinite(eta).all():
                return block, eta
    return attempt(frozenset())
