"""Plots of a fit against a table. They are drawn from sums in bins, so any size is readable."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dsub.data.table import Batch, Table
from dsub.data.times import EPOCH
from dsub.engine.steps import Step
from dsub.errors import DsubError
from dsub.families.glm import Glm
from dsub.families.kinds import predicted_labels
from dsub.formula.applying import asked_roles
from dsub.formula.expressions import uses
from dsub.formula.factors.levels import Key
from dsub.formula.recipe import Recipe
from dsub.results.predict import margins, sums
from dsub.results.predict.counterfactuals import Effect, effects_of
from dsub.results.predict.evaluation import scored
from dsub.results.predict.predictor import residuals
from dsub.results.predict.sums import Bins
from dsub.results.record import Record
from dsub.results.report.axes import add_legend, name_dates, name_levels, new_axes, shortened
from dsub.results.report.cautions import cautioned, unfiltered

_BINS, _LIFT_BINS, _MOST_LEVELS = 20, 10, 40


class _Binning(sums.RecipePass[Bins]):
    """Sums by the recipe's one grouping; without one, by the prediction for a unit of exposure."""

    def start(self) -> Bins:
        return Bins()

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def add(self, summary: Bins, batch: Batch) -> Bins:
        if (linear := scored(self.record, self.recipe, batch)[0]) is None:
            return summary
        model, family, rows = self.recipe.model, self.record.family, linear.rows
        observed, weights, mean = linear.observed, linear.observed.weights, family.mean(linear.eta)
        scope = model.scope(rows.columns, len(rows), self.recipe.states)
        exposure = np.ones(len(rows))
        if "exposure" in model.roles:
            exposure = scope.numbers(model.roles["exposure"])[0]
        keys: list[Key] = [()]
        codes, x = np.zeros(len(rows), np.intp), mean / exposure
        if _is_by_level(self.recipe):
            (keys, codes), x = sums.groups_in(self.recipe, rows), np.zeros(len(rows))
        elif model.groupings:
            x = scope.numbers(model.groupings[0])[0]
        counts = np.ones(len(rows)) if observed.repeats is None else observed.repeats
        pearson = residuals(
            family, observed, linear.eta, "pearson" if isinstance(family, Glm) else "plain"
        )
        columns = {
            "weight": weights * exposure,
            "x": weights * exposure * x,
            "actual": weights * observed.response,
            "expected": weights * mean,
            "variance": (weights * (observed.response - mean)) ** 2 / counts,
            "rows": counts,
            "residual": counts * pearson,
            "square": counts * pearson**2,
        }
        return summary.with_rows(keys, codes, x, columns)

    def merge(self, first: Bins, second: Bins) -> Bins:
        return first.merge(second)


def _is_by_level(recipe: Recipe) -> bool:
    model = recipe.model
    plain = {model.factors[text].column for text in recipe.levels if text in model.factors}
    return any(
        model.is_categorical(way) or (way.column and way.column in plain) for way in model.groupings
    )


def _begin(record: Record, count: int, recipe: Recipe) -> Step[pd.DataFrame]:
    return Step(_Binning(record, recipe), partial(_in_bins, recipe, count))


def _in_bins(recipe: Recipe, count: int, bins: Bins) -> pd.DataFrame:
    """The sums in so many bins of about equal weight, or by level, with "x" as each one's mean."""
    if bins.table is None:
        raise DsubError("no rows are left to draw. Change the filter.")
    cells = bins.frame()
    if _is_by_level(recipe):
        by_key = {bins.keys[int(k)]: row for k, row in cells.set_index("group").iterrows()}
        levels = sums.in_order(recipe, by_key)
        table = pd.DataFrame(levels.values()).reset_index(drop=True)
        table["x"] = pd.Series([level for (level,) in levels], dtype=object)
        return table.loc[table["weight"].nlargest(_MOST_LEVELS).index.sort_values()]
    middles = (cells["weight"].cumsum() - cells["weight"] / 2) / cells["weight"].sum()
    places = np.floor(middles * count) if len(cells) > 2 * count else cells.index
    table = cells.groupby(places).sum()
    table = table.assign(x=table["x"] / table["weight"]).reset_index(drop=True)
    model = recipe.model
    columns = (name for way in model.groupings for name in uses.passed_on(way.tree))
    # Whether "x" counts the days since the epoch.
    table.attrs["is_time"] = any(model.kind(name) == "time" for name in columns)
    return table


def binned(record: Record, table: Table, by: str | None, where: Any, count: int) -> pd.DataFrame:
    roles, begin = asked_roles(by, where), partial(_begin, record, count)
    job = sums.on_table("bins", table, record.recipe, roles, begin, with_response=True)
    return job.compute()


def plot(record: Record, kind: str, table: Table, variable: Any, where: Any, ax: Any) -> Any:
    if predicted_labels(record.family):
        raise DsubError("a multinomial fit has no one prediction to draw. Use evaluate().")
    if (kind in ("actual", "effect")) != isinstance(variable, str):
        raise DsubError(
            'the plots "actual" and "effect" need a variable, as in fit.plot("actual", data, "x"), '
            "and the others take none."
        )
    model = record.recipe.model
    assert model.formula.response is not None
    name = shortened(model.formula.response.text)
    name += f" / {shortened(model.roles['exposure'].text, 20)}" if "exposure" in model.roles else ""
    if kind == "effect":
        drawn = _effect(record, table, variable, where)
    else:
        drawn = binned(record, table, variable, where, _LIFT_BINS if kind == "lift" else _BINS)
        cautioned(drawn, [] if where else unfiltered(record, None))
    ax = new_axes() if ax is None else ax
    labels = _DRAWINGS[kind](ax, drawn, name, shortened(variable or ""))
    ax.set_xlabel(labels[0], parse_math=False)
    ax.set_ylabel(labels[1], parse_math=False)
    add_legend(ax)
    return ax


def _effect(record: Record, table: Table, variable: str, where: Any) -> pd.DataFrame:
    """The average prediction, were every row to have each of some values of the variable."""
    margins.require_errors(record)
    if record.absorbed:
        raise DsubError("absorbed effects have no errors, so nor has this plot. Use margins().")
    variable = margins.variable_named(record.recipe, variable)
    effects = effects_of(record.recipe)[variable]
    values = [effects[0].values[1], *(e.values[0] for e in effects)] if effects[0].values else []
    levels = record.recipe.levels.get(variable) or values
    values = [x for x in levels if x in values][:_MOST_LEVELS]
    is_time = False
    if not values:
        bins = binned(record, table, variable, where, _BINS)
        values, is_time = bins["x"].tolist(), bins.attrs.get("is_time", False)
    roles, points = asked_roles(None, where), [Effect(variable, "", (x,)) for x in values]
    # The curve is for one unit of exposure.
    kept = {role: x for role, x in record.recipe.model.roles.items() if role != "exposure"}
    recipe = replace(record.recipe, model=replace(record.recipe.model, roles=kept))
    begin = partial(margins.averages, record, points, [{}], unfiltered(record, where))
    job = sums.on_table("effect", table, recipe, roles, begin, with_counts=True)
    curve = job.compute().assign(x=pd.Series(values, dtype=object if effects[0].values else float))
    curve.attrs["is_time"] = is_time
    return curve


def _places(ax: Any, table: pd.DataFrame) -> tuple[Any, str]:
    """Where each row stands on the x axis, and the line that joins numbers but not levels."""
    if table["x"].dtype == object:
        name_levels(ax.xaxis, table["x"].tolist())
        return np.arange(len(table)), ""
    places = table["x"].to_numpy(float)
    if table.attrs.get("is_time"):
        name_dates(ax.xaxis)
        places = np.datetime64(EPOCH, "ms") + np.round(places * 86_400_000).astype("m8[ms]")
    return places, "-"


def _actual_points(ax: Any, x: Any, table: pd.DataFrame) -> None:
    rates = table["actual"] / table["weight"]
    half = 1.96 * table["variance"] ** 0.5 / table["weight"]
    ax.errorbar(x, rates, half, fmt="o", markersize=4, label="actual, with its 95% interval")


def _calibration(ax: Any, table: pd.DataFrame, name: str, _: str) -> tuple[str, str]:
    ends = table["x"].iloc[[0, -1]]
    ax.plot(ends, ends, color="0.6", linewidth=1, label="actual = expected")
    _actual_points(ax, table["x"], table)
    return f"expected, in {len(table)} bins of equal weight", name


def _lift(ax: Any, table: pd.DataFrame, name: str, _: str) -> tuple[str, str]:
    places = np.arange(1, len(table) + 1)
    overall = table["actual"].sum() / table["weight"].sum()
    ax.axhline(overall, color="0.6", linestyle="--", linewidth=1, label="overall")
    _actual_points(ax, places, table)
    ax.plot(places, table["expected"] / table["weight"], "x-", label="expected")
    ax.set_xticks(places)
    return "bins of equal weight, from the lowest prediction to the highest", name


def _actual(ax: Any, table: pd.DataFrame, name: str, variable: str) -> tuple[str, str]:
    places, line = _places(ax, table)
    _actual_points(ax, places, table)
    ax.plot(places, table["expected"] / table["weight"], "x" + line, label="expected")
    is_cut = not line and len(table) == _MOST_LEVELS
    return variable + f" (its {_MOST_LEVELS} largest levels)" * is_cut, name


def _residuals(ax: Any, table: pd.DataFrame, name: str, _: str) -> tuple[str, str]:
    mean = table["residual"] / table["rows"]
    spread = (table["square"] / table["rows"] - mean**2).clip(lower=0) ** 0.5
    ax.axhline(0, color="0.6", linewidth=1)
    ax.fill_between(table["x"], mean - spread, mean + spread, alpha=0.15, label="± their deviation")
    half = 1.96 * spread / table["rows"] ** 0.5
    ax.errorbar(table["x"], mean, half, fmt="o", markersize=4, label="mean, with its 95% interval")
    return (
        f"expected {name}, in {len(table)} bins of equal weight",
        "residuals (Pearson's, for a GLM)",
    )


def _curve(ax: Any, table: pd.DataFrame, name: str, variable: str) -> tuple[str, str]:
    (places, line), label = _places(ax, table), "average prediction, with its 95% interval"
    if line:
        ax.fill_between(places, table["conf_low"], table["conf_high"], alpha=0.25, linewidth=0)
        ax.plot(places, table["estimate"], label=label)
    else:
        half = (table["conf_high"] - table["conf_low"]) / 2
        ax.errorbar(places, table["estimate"], half, fmt="o", markersize=4, label=label)
    return f"{variable}, given to every row", name


_DRAWINGS = {
    "calibration": _calibration,
    "lift": _lift,
    "actual": _actual,
    "residuals": _residuals,
    "effect": _curve,
}
