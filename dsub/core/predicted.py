"""A batch as numbers, with its linear predictor."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.data.table import Batch
from dsub.errors import DsubError
from dsub.families.base import Family
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows, Tally, usable
from dsub.linalg.design import Observations
from dsub.linalg.moments import linear_predictor


@dataclass(frozen=True)
class Predicted:
    rows: Rows
    tally: Tally
    codes: dict[str, Ints]
    observed: Observations
    eta: Floats
    #: (any,) the rows that have a new level. Their numbers are those of the first level.
    new: Ints


def predicted(
    batch: Batch,
    recipe: Recipe,
    family: Family,
    coefficients: Floats,
    so_far: Tally,
    *,
    allow_new: bool = False,
) -> Predicted:
    """The batch's usable rows. `so_far` is the account of the batches before it in its part.

    A search of every column for NaN and infinity costs a tenth of a scan. Either would show in
    the linear predictor, so while no row has lacked a value the plain terms are not searched.
    """

    def attempt(trusted: frozenset[str]) -> Predicted:
        rows, tally = usable(batch, recipe.model, trusted)
        codes, new = with_new_levels(recipe.codes(rows, allow_new=allow_new))
        observed = recipe.observations(rows, family, codes)
        eta = linear_predictor(observed.design, coefficients, observed.offset)
        return Predicted(rows, tally, codes, observed, eta, new)

    if family.predicts and not so_far.missing:
        with suppress(DsubError):  # the bad value may be in a row that the search will drop
            quick = attempt(recipe.plain_columns)
            if not quick.tally.dropped and np.isfinite(quick.eta).all():
                return quick
    return attempt(frozenset())


def with_new_levels(codes: dict[str, Ints]) -> tuple[dict[str, Ints], Ints]:
    """The codes with the first level in place of a new one, and the rows that had a new one."""
    new = [own < 0 for own in codes.values() if own.min(initial=0) < 0]
    if not new:
        return codes, np.empty(0, int)
    known = {text: np.maximum(own, 0) for text, own in codes.items()}
    return known, np.flatnonzero(np.logical_or.reduce(new))
