"""Actual and expected responses in bins: a `Record` and a table go in, and a DataFrame comes out.

The bins are those of a variable, of the prediction (a lift table), or of the ratio of two fits'
predictions (a double lift).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dsub.data.table import Batch, Schema, Table
from dsub.engine.steps import Step, followed
from dsub.errors import DsubError
from dsub.families.glm import Glm
from dsub.families.kinds import Censored, predicted_labels
from dsub.formula.applying import applied, asked_roles
from dsub.formula.expressions import uses
from dsub.formula.factors.levels import Key
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.model_options import whole_number
from dsub.results.predict import sums
from dsub.results.predict.predictor import residuals
from dsub.results.predict.scoring import lost_rows, scored
from dsub.results.predict.sums import Bins
from dsub.results.record import Record
from dsub.results.report.cautions import cautioned, unfiltered

MOST_LEVELS = 40


@dataclass(frozen=True)
class _Binning(sums.RecipePass[tuple[Bins, Tally]]):
    """Sums by the recipe's one grouping; without one, by the prediction for a unit of exposure.

    With a fit to hold `against` this one, they are by the ratio of the two predictions.
    """

    against: tuple[Record, Recipe] | None

    def start(self) -> tuple[Bins, Tally]:
        return Bins(), Tally()

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def add(self, summary: tuple[Bins, Tally], batch: Batch) -> tuple[Bins, Tally]:
        linear, tally = scored(self.record, self.recipe, batch)
        if linear is None:
            return summary[0], summary[1].merge(tally)
        model, family, rows = self.recipe.model, self.record.family, linear.rows
        observed, weights, mean = linear.observed, linear.observed.weights, family.mean(linear.eta)
        exposure = sums.exposure_of(self.recipe, rows)
        keys: list[Key] = [()]
        codes, x, columns = np.zeros(len(rows), np.intp), mean / exposure, {}
        if self.against is not None:
            other = scored(*self.against, batch)[0]
            assert other is not None
            other_mean = self.against[0].family.mean(other.eta)
            if min(mean.min(), other_mean.min()) <= 0:
                raise DsubError(
                    "a double lift is by the ratio of predictions, and some are 0 or less."
                )
            x, columns = mean / other_mean, {"against": weights * other_mean}
        if _is_by_level(self.recipe):
            (keys, codes), x = sums.groups_in(self.recipe, rows), np.zeros(len(rows))
        elif model.groupings:
            scope = model.scope(rows.columns, len(rows), self.recipe.states)
            x = scope.numbers(model.groupings[0])[0]
        elif "exposure" in model.roles:  # rounding must not part rows that have the same rate
            x = x.astype(np.float32).astype(float)
        counts = np.ones(len(rows)) if observed.repeats is None else observed.repeats
        pearson = residuals(
            family, observed, linear.eta, "pearson" if isinstance(family, Glm) else "plain"
        )
        columns |= {
            "weight": weights * exposure,
            "x": weights * exposure * x,
            "actual": weights * observed.response,
            "expected": weights * mean,
            "variance": (weights * (observed.response - mean)) ** 2 / counts,
            "rows": counts,
            "residual": counts * pearson,
            "square": counts * pearson**2,
        }
        return summary[0].with_rows(keys, codes, x, columns), summary[1].merge(tally)

    def merge(self, first: tuple[Bins, Tally], second: tuple[Bins, Tally]) -> tuple[Bins, Tally]:
        return first[0].merge(second[0]), first[1].merge(second[1])


def _is_by_level(recipe: Recipe) -> bool:
    model = recipe.model
    plain = {model.factors[text].column for text in recipe.levels if text in model.factors}
    return any(
        model.is_categorical(way) or (way.column and way.column in plain) for way in model.groupings
    )


def binned(
    record: Record,
    table: Table,
    by: str | None,
    where: Any,
    count: int,
    against: Record | None = None,
    finish: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame.copy,
) -> Delayed:
    """The sums in so many bins of about equal weight, or by level, with "x" as each one's mean."""
    for each in filter(None, [record, against]):
        if predicted_labels(each.family):
            raise DsubError("a multinomial fit has no one prediction to bin. Use evaluate().")
        if isinstance(each.family, Censored):
            raise DsubError(
                "a censored time is no response to average in bins. Use evaluate() with by=, "
                'or the plot "survival".'
            )
    responses = {e.recipe.model.modelled()[0].text for e in (record, against or record)}
    if len(responses) > 1:
        raise DsubError(
            f"a double lift needs two fits of one response, not of {sorted(responses)}."
        )
    begin = partial(_begin, record, against, asked_roles(by, where), count, finish)
    return sums.scanning("bins", table, record.recipe, where, begin)


def _begin(
    record: Record,
    against: Record | None,
    roles: Mapping[str, str],
    count: int,
    finish: Any,
    schema: Schema,
) -> Any:
    recipe, second = applied(record.recipe, schema, roles, with_response=True), None
    if against is not None:
        other = applied(against.recipe, recipe.model.schema, roles, with_response=True)
        recipe, second = _beside(recipe, other, other), (against, _beside(other, recipe, other))
    return followed(
        Step(_Binning(record, recipe, second), partial(_in_bins, recipe, count)), finish
    )


def _beside(recipe: Recipe, other: Recipe, last: Recipe) -> Recipe:
    """The recipe, which now reads the other's columns as that does, and drops the same rows."""
    where = other.model.roles.get("where")
    needs = {f"needs {k}": e for k, e in enumerate(other.model.expressions()) if e is not where}
    model = replace(recipe.model, roles={**recipe.model.roles, **needs})
    return replace(recipe, model=model.matched(last.model.schema))


def _in_bins(recipe: Recipe, count: int, summary: tuple[Bins, Tally]) -> pd.DataFrame:
    (bins, tally), model = summary, recipe.model
    if bins.table is None:
        raise DsubError("no rows are left to draw or to bin. Change the filter.")
    cells = bins.frame()
    if _is_by_level(recipe):
        by_key = {bins.keys[int(k)]: row for k, row in cells.set_index("group").iterrows()}
        levels = sums.in_order(recipe, by_key)
        table = pd.DataFrame(levels.values()).reset_index(drop=True)
        table["x"] = pd.Series([level for (level,) in levels], dtype=object)
        return table.loc[table["weight"].nlargest(MOST_LEVELS).index.sort_values()]
    middles = (cells["weight"].cumsum() - cells["weight"] / 2) / cells["weight"].sum()
    # A variable with few values, such as the hour, is drawn at each of them.
    is_few = len(cells) <= count * (2 if model.groupings else 1)
    table = cells.groupby(cells.index if is_few else np.floor(middles * count)).sum()
    table = table.assign(x=table["x"] / table["weight"]).reset_index(drop=True)
    columns = (name for way in model.groupings for name in uses.passed_on(way.tree))
    # Whether "x" counts the days since the epoch.
    table.attrs["is_time"] = any(model.kind(name) == "time" for name in columns)
    table.attrs["notes"] = lost_rows(tally)
    return table


def lift(record: Record, table: Table, against: Record | None, bins: Any, where: Any) -> Delayed:
    finish = partial(_lift_table, [] if where else unfiltered(record, None))
    return binned(record, table, None, where, whole_number("bins", bins, 2, 1_000), against, finish)


def _lift_table(cautions: list[str], bins: pd.DataFrame) -> pd.DataFrame:
    totals = [name for name in ("actual", "expected", "against") if name in bins]
    table = bins[["rows", "weight", *totals]].rename(columns={"weight": "exposure"})
    table = table.round({"rows": 0}).astype({"rows": "int64"})
    table["ratio"] = table["actual"] / table["expected"]
    for name in totals:
        table[f"{name}_rate"] = table[name] / table["exposure"]
    table.index, table.attrs = (
        pd.RangeIndex(1, len(table) + 1, name="bin"),
        {"notes": bins.attrs["notes"]},
    )
    return cautioned(table, cautions)
