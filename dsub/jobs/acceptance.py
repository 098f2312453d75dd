"""What a scheduled fit must pass before it replaces the last result."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsub.errors import DsubError, listing, plural
from dsub.formula.factors.levels import Levels
from dsub.formula.recipe import Recipe
from dsub.results.fit import Fit


@dataclass(frozen=True)
class Checks:
    """The table [checks]."""

    #: The fewest rows used.
    min_rows: int | None = None
    #: The largest share of rows dropped, among those that pass the filter.
    max_dropped: float | None = None
    #: The furthest move of a coefficient since `start`, in standard errors.
    max_moved: float | None = None

    def __post_init__(self) -> None:
        if self.min_rows is not None and self.min_rows < 0:
            raise DsubError(f"checks.min_rows must be 0 or more, not {self.min_rows}.")
        if self.max_dropped is not None and not 0 <= self.max_dropped <= 1:
            raise DsubError(
                f"checks.max_dropped is a share from 0 to 1, such as 0.05, not {self.max_dropped}."
            )
        if self.max_moved is not None and not 0 < self.max_moved < np.inf:
            raise DsubError(f"checks.max_moved must be a number above 0, not {self.max_moved}.")

    def failures(self, new: Fit, last: Fit | None) -> Iterator[str]:
        used, dropped = new.rows["used"], new.rows["dropped"]
        if self.min_rows is not None and used < self.min_rows:
            yield f"it used {plural(used, 'row')}, where min_rows is {self.min_rows:,}"
        if self.max_dropped is not None and dropped / (used + dropped) > self.max_dropped:
            yield (
                f"it dropped {dropped:,} of {plural(used + dropped, 'row')}, "
                f"where max_dropped is {self.max_dropped:g}"
            )
        if self.max_moved is None or last is None:
            return
        limit = f"where max_moved is {self.max_moved:g}"
        if far := moved_beyond(moves(last, new), self.max_moved):
            yield f"coefficients moved, in standard errors: {far}, {limit}"
        lost = new.params.index[new.params.isna()].intersection(last.params.dropna().index)
        if len(lost):
            yield f"{listing(lost)} can no longer be estimated, {limit}"


def moves(last: Fit, new: Fit) -> pd.Series:
    """Each term's change in the new fit's standard errors, the largest first."""
    shifts = ((new.params - last.params) / new.bse).dropna()
    return shifts.sort_values(key=abs, ascending=False, kind="stable")


def moved_beyond(shifts: pd.Series, limit: float) -> str:
    return listing(f"{term} {move:+.1f}" for term, move in shifts.items() if abs(move) > limit)


def changes(last: Fit, new: Fit) -> Iterator[str]:
    """How the same formula has come to mean another model, because the data changed its form."""
    before, after = last._record, new._record
    was, now = before.recipe.model.formula.response, after.recipe.model.formula.response
    if was is not None and now is not None and was.text == now.text:
        old_labels, labels = (record.recipe.levels.get(now.text) for record in (before, after))
        if before.event is not None and after.event is not None:
            if _differ(before.event, after.event):
                yield f'the event of "{now.text}" was {before.event!r} and is now {after.event!r}'
        elif old_labels and labels and _differ(old_labels[0], labels[0]):
            yield f'the base label of "{now.text}" was {old_labels[0]!r} and is now {labels[0]!r}'
    for text in after.recipe.model.factors:
        if text in before.recipe.model.factors:
            old, kind = _kind(before.recipe, text), _kind(after.recipe, text)
            if old != kind:
                yield f'"{text}" was {old} and is now {kind}'


def _kind(recipe: Recipe, text: str) -> str:
    if text in recipe.levels:
        return "a factor"
    model = recipe.model
    column = model.sources.get(model.factors[text].column or "")
    return "a date" if column and model.schema.kinds[column] == "time" else "a number"


def _differ(old: object, new: object) -> bool:
    """The level 1 is also 1.0, True and "1"."""
    return Levels([old]).place(new) < 0 and Levels([new]).place(old) < 0  # type: ignore[list-item]
