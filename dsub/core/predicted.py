"""A batch as numbers, with its linear predictor."""

from __future__ import annotations

import numpy as np

from dsub.arrays import Floats
from dsub.data.table import Batch
from dsub.families.base import Family
from dsub.families.kinds import Nonlinear
from dsub.formula.block import Block
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows, Tally
from dsub.formula.unsearched import on_usable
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
    """The batch's usable rows, and their linear predictor. `so_far` counts the earlier rows."""

    def work(rows: Rows, tally: Tally) -> tuple[Block, Floats]:
        block = Block(recipe, rows, tally, allow_new)
        observed = block.observations(family)
        return block, linear_predictor(observed.design, coefficients, observed.offset)

    is_trusted = not isinstance(family, Nonlinear) and not so_far.missing
    trusted = recipe.plain_columns if is_trusted else ()
    return on_usable(batch, recipe.model, trusted, work, lambda both: np.isfinite(both[1]).all())
