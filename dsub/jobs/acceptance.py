"""What a scheduled result must pass before it replaces the last one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dsub.errors import DsubError, listing, plural, suggest
from dsub.formula.factors.levels import Levels
from dsub.formula.recipe import Recipe
from dsub.results.fit import Fit
from dsub.results.record import Drift
from dsub.states.drift import drift_between


@dataclass(frozen=True)
class Checks:
    """The table [checks]."""

    #: The fewest rows used.
    min_rows: int | None = None
    #: The largest share of rows dropped, among those that pass the filter.
    max_dropped: float | None = None
    #: The furthest move of a coefficient since `start`, in standard errors.
    max_moved: float | None = None
    #: Likewise, of the rows that the state did not hold.
    min_new_rows: int | None = None
    max_new_dropped: float | None = None
    #: The furthest that those rows' gradient at the last fit lies from 0, in standard errors.
    max_drift: float | None = None

    def __post_init__(self) -> None:
        for key in ("min_rows", "min_new_rows"):
            if (value := getattr(self, key)) is not None and value < 0:
                raise DsubError(f"checks.{key} must be 0 or more, not {value}.")
        for key in ("max_dropped", "max_new_dropped"):
            _require_share(key, getattr(self, key))
        for key in ("max_moved", "max_drift"):
            if (value := getattr(self, key)) is not None and not 0 < value < np.inf:
                raise DsubError(f"checks.{key} must be a number above 0, not {value}.")

    def failures(self, new: Fit, last: Fit | None) -> Iterator[str]:
        counts = new.rows["used"], new.rows["dropped"]
        yield from _of_counts("", *counts, self.min_rows, self.max_dropped)
        yield from _of_counts("new ", *new_rows(new), self.min_new_rows, self.max_new_dropped)
        if self.max_drift is not None and (drift := drift_of(new, last)):
            yield from _of_drift(drift, self.max_drift)
        if self.max_moved is None or last is None:
            return
        limit = f"where max_moved is {self.max_moved:g}"
        if far := moved_beyond(moves(last, new), self.max_moved):
            yield f"coefficients moved, in standard errors: {far}, {limit}"
        lost = new.params.index[new.params.isna()].intersection(last.params.dropna().index)
        if len(lost):
            yield f"{listing(lost)} can no longer be estimated, {limit}"


@dataclass(frozen=True)
class PredictionChecks:
    """The key `checks` of [predict] and [residuals]."""

    max_missing: float | None = None

    def __post_init__(self) -> None:
        _require_share("max_missing", self.max_missing)

    def failures(self, rows: int, missing: int) -> Iterator[str]:
        if self.max_missing is not None and (not rows or missing / rows > self.max_missing):
            found = f"{missing:,} of {rows:,} are missing" if rows else "there is no row"
            yield f"{found}, where max_missing is {self.max_missing:g}"


def out_of_range(table: pd.DataFrame, ranges: Mapping[str, Sequence[float]]) -> Iterator[str]:
    """For the key `checks` of [evaluate] and [margins]. A missing value is in no range."""
    numeric = list(table.select_dtypes("number"))
    for name, (low, high) in ranges.items():
        if name not in numeric:
            raise DsubError(
                f'checks names "{name}", which is no column of numbers here.'
                f"{suggest(name, numeric)}\nThey are {listing(numeric, 20)}."
            )
        outside = table[name][~table[name].between(low, high)]
        found = (f"{x:.4g}" + f" for {at!r}" * (len(table) > 1) for at, x in outside.items())
        if len(outside):
            yield f"{name} is {listing(found)}, where its range is {low:g} to {high:g}"


def _require_share(key: str, value: float | None) -> None:
    if value is not None and not 0 <= value <= 1:
        raise DsubError(f"checks.{key} is a share from 0 to 1, such as 0.05, not {value}.")


def _of_counts(
    new: str, used: int, dropped: int, fewest: int | None, largest: float | None
) -> Iterator[str]:
    key = new.replace(" ", "_")
    if fewest is not None and used < fewest:
        yield f"it used {plural(used, f'{new}row')}, where min_{key}rows is {fewest:,}"
    if largest is not None and dropped / max(used + dropped, 1) > largest:
        yield (
            f"it dropped {dropped:,} of {plural(used + dropped, f'{new}row')}, "
            f"where max_{key}dropped is {largest:g}"
        )


def new_rows(fit: Fit) -> tuple[int, int]:
    """How many of the rows that the state did not hold were used, and how many dropped."""
    tally, reuse = fit._record.tally, fit._record.reuse
    if reuse is None or reuse.held is None:
        return tally.used, tally.dropped
    # Whether a row is a singleton depends on all the others, so no night answers for it.
    now, held = (replace(each, uninformative=Counter()) for each in (tally, reuse.held))
    return now.used - held.used, now.dropped - held.dropped


def drift_of(new: Fit, last: Fit | None) -> Drift | None:
    """From the state's fit, or else from `start`. A first night has neither."""
    if (reuse := new._record.reuse) and reuse.drift:
        return reuse.drift
    return None if last is None else drift_between(last._record, new._record)


def _of_drift(drift: Drift, limit: float) -> Iterator[str]:
    if drift.fault:
        yield f"max_drift cannot be measured: {drift.fault.splitlines()[0].rstrip('.')}"
    terms, files = (pd.Series(z, dtype=float).sort_values(key=abs)[::-1] for z in drift[:2])
    if far := moved_beyond(terms, limit):
        # Files may drift together, while none does by itself.
        names = files.index[files.abs() > limit].tolist() or files.index.tolist()
        rows = f"the new rows of {listing(names)}" if names else "the rows"
        yield (
            f"{rows} drift from the last fit, in standard errors: {far}, "
            f"where max_drift is {limit:g}"
        )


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
