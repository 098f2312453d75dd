"""What all that holds a fit against responses shares: the rows that count, and their account."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from dsub.data.table import Batch
from dsub.errors import DsubError, plural
from dsub.formula.factors.levels import Key
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.formula.unsearched import on_usable
from dsub.results.predict.predictor import UNSEEN_FIX, LinearPredictors, Predictor
from dsub.results.predict.sums import alike_groups
from dsub.results.record import Record
from dsub.results.report.cautions import cautioned


def scored(
    record: Record, recipe: Recipe, batch: Batch, is_clean: bool = False
) -> tuple[LinearPredictors | None, Tally]:
    """A batch's rows that have a response and a prediction, and the account of the others.

    `is_clean` says that no earlier row has lacked a value.
    """
    predictor = Predictor(record)
    try:
        linear, tally = on_usable(
            batch,
            recipe.model,
            recipe.plain_columns if is_clean else (),
            lambda rows, tally: (predictor.linear(recipe, rows), tally),
            lambda both: both[0] is not None and np.isfinite(both[0].eta).all(),
        )
    except DsubError as error:
        advice = "Leave them out with where= (--where)."
        raise DsubError(str(error).replace(UNSEEN_FIX, advice)) from None
    if linear is not None and linear.unfounded.any():
        row = linear.rows.locate(int(linear.rows.index[linear.unfounded.argmax()]))
        raise DsubError(
            f"{predictor.aliased_warning()}\nThe first is {row}. Leave them out with where=."
        )
    return linear, tally


def lost_rows(tally: Tally) -> list[str]:
    """For `attrs["notes"]`: the rows that passed the filter and were not used."""
    losses = replace(tally, filtered=0).losses()
    return [
        *(f"{text}, of {plural(tally.dropped + tally.used, 'row')}." for text in losses),
        *tally.remarks(),
    ]


def described(
    table: pd.DataFrame, recipe: Recipe, groups: Collection[Key], tally: Tally, cautions: list[str]
) -> pd.DataFrame:
    """A table with a row for each group, which gains their names and its notes."""
    if names := [way.text for way in recipe.model.groupings]:
        index = pd.MultiIndex.from_tuples(list(groups), names=names)
        table.index = index if len(names) > 1 else index.get_level_values(0)
    table.attrs["notes"] = lost_rows(tally)
    return cautioned(table, [*cautions, *alike_groups(recipe, groups)])
