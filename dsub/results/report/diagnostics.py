"""Plots of a fit against a table. They are drawn from sums in bins, so any size is readable."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dsub.data.table import Table
from dsub.data.times import EPOCH
from dsub.errors import DsubError, listing
from dsub.families.kinds import predicted_labels
from dsub.formula.applying import asked_roles
from dsub.results.predict import margins, sums
from dsub.results.predict.binning import MOST_LEVELS, binned
from dsub.results.predict.counterfactuals import Effect, effects_of
from dsub.results.record import Record
from dsub.results.report.axes import add_legend, name_dates, name_levels, new_axes, shortened
from dsub.results.report.cautions import cautioned, unfiltered
from dsub.results.variables import short_names

_BINS, _LIFT_BINS = 20, 10
# A plot has no more curves, and a tariff's no more rows.
_MOST_CURVES, _MOST_ROWS = 10, 80


def plot(
    record: Record,
    kind: str,
    table: Table,
    variable: Any,
    where: Any,
    by: Any,
    against: Record | None,
    ax: Any,
) -> Any:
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
        drawn = _effect(record, table, variable, where, by)
    else:
        count = _LIFT_BINS if kind == "lift" else _BINS
        drawn = binned(record, table, variable, where, count, against).compute()
        cautioned(drawn, [] if where else unfiltered(record, None))
    ax = new_axes() if ax is None else ax
    labels = _DRAWINGS[kind](ax, drawn, name, shortened(variable or ""))
    ax.set_xlabel(labels[0], parse_math=False)
    ax.set_ylabel(labels[1], parse_math=False)
    add_legend(ax)
    return ax


def _effect(record: Record, table: Table, variable: str, where: Any, by: Any) -> pd.DataFrame:
    """The average prediction, were every row to have each of some values of the variable."""
    margins.require_errors(record)
    if record.absorbed:
        raise DsubError("absorbed effects have no errors, so nor has this plot. Use margins().")
    variable = margins.variable_named(record.recipe, variable)
    effects = effects_of(record.recipe)[variable]
    values = [effects[0].values[1], *(e.values[0] for e in effects)] if effects[0].values else []
    levels = record.recipe.levels.get(variable) or values
    values = [x for x in levels if x in values][:MOST_LEVELS]
    is_time, are_levels = False, bool(values)
    if not values:
        bins = binned(record, table, variable, where, _BINS).compute()
        values, is_time = bins["x"].tolist(), bins.attrs.get("is_time", False)
        if are_levels := {*values} <= {0, 1}:  # nothing lies between them
            values = [0, 1]
    roles, points = asked_roles(by, where), [Effect(variable, "", (x,)) for x in values]
    # The curve is for one unit of exposure.
    kept = {role: x for role, x in record.recipe.model.roles.items() if role != "exposure"}
    recipe = replace(record.recipe, model=replace(record.recipe.model, roles=kept))
    begin = partial(
        margins.averages, record, points, [{}], unfiltered(record, where), margins.LevelComparison()
    )
    job = sums.on_table("effect", table, recipe, roles, begin, with_counts=True)
    curve = job.compute()
    ways = curve.iloc[:, 2 : curve.columns.get_loc("estimate")].astype(str)
    if (groups := len(curve) // len(values)) > _MOST_CURVES:
        raise DsubError(
            f"by makes {groups:,} curves, and a plot holds {_MOST_CURVES}. Use margins()."
        )
    x = pd.Series(values, dtype=object if are_levels else float).repeat(groups)
    names = [", ".join(map(" = ".join, row.items())) for _, row in ways.iterrows()]
    curve = curve[["estimate", "conf_low", "conf_high"]].assign(
        x=x.set_axis(curve.index), group=names
    )
    curve.attrs["is_time"] = is_time
    return curve


def _places(ax: Any, table: pd.DataFrame) -> tuple[Any, str]:
    """Where each row stands on the x axis, and the line that joins numbers but not levels."""
    if table["x"].dtype.kind == "O":  # pandas may give text a type of its own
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
    if "against" in table:
        ax.plot(places, table["against"] / table["weight"], "+-", label="expected by the other fit")
        return "bins of equal weight, by this fit's prediction over the other's", name
    return "bins of equal weight, from the lowest prediction to the highest", name


def _actual(ax: Any, table: pd.DataFrame, name: str, variable: str) -> tuple[str, str]:
    places, line = _places(ax, table)
    _actual_points(ax, places, table)
    ax.plot(places, table["expected"] / table["weight"], "x" + line, label="expected")
    if not line:
        _exposures(ax, places, table["weight"])
    is_cut = not line and len(table) == MOST_LEVELS
    return variable + f" (its {MOST_LEVELS} largest levels)" * is_cut, name


def _exposures(ax: Any, places: Any, exposures: pd.Series) -> None:
    """Bars along the foot of the axes, below the points."""
    low, high = ax.get_ylim()
    label = f"exposure, up to {exposures.max():,.{0 if exposures.max() > 100 else 2}f}"
    foot = {"transform": ax.get_xaxis_transform(), "color": "0.85", "zorder": 0, "label": label}
    ax.bar(places, 0.2 * exposures / exposures.max(), **foot)
    ax.set_ylim(low - 0.25 * (high - low), high)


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
    groups = table.groupby("group", sort=False)
    for k, (group, curve) in enumerate(groups):
        curve.attrs = table.attrs
        (places, line), label = _places(ax, curve), "average prediction, with its 95% interval"
        if line:
            ax.fill_between(places, curve["conf_low"], curve["conf_high"], alpha=0.25, linewidth=0)
            ax.plot(places, curve["estimate"], label=group or label)
        else:
            half = (curve["conf_high"] - curve["conf_low"]) / 2
            places = places + 0.4 * ((k + 0.5) / len(groups) - 0.5)
            ax.errorbar(
                places, curve["estimate"], half, fmt="o", markersize=4, label=group or label
            )
    return f"{variable}, given to every row", name


def plot_tariff(record: Record, tariff: pd.DataFrame, variable: str | None, ax: Any) -> Any:
    """The base rate is on a scale of its own, and is left out."""
    table, recipe = tariff[1:], record.recipe
    names = table["factor"] + ": " + table["level"].astype(str)
    if variable is not None:
        meant = [t for t, f in recipe.model.factors.items() if variable in short_names(recipe, f)]
        known, table = table["factor"].unique(), table[table["factor"].isin([variable, *meant])]
        if (names := table["level"]).empty:
            raise DsubError(f'the tariff has no factor "{variable}". It has {listing(known, 20)}.')
    if not 0 < len(table) <= _MOST_ROWS:
        raise DsubError(
            f"a plot holds 1 to {_MOST_ROWS} multipliers, not {len(table):,}. Name a factor with "
            'fewer, as in fit.plot("tariff", variable="area").'
        )
    ax, places = new_axes(5.5) if ax is None else ax, np.arange(len(table))
    name_levels(ax.xaxis, names.tolist())
    ax.axhline(1, color="0.6", linewidth=1)
    reach = [table["multiplier"] - table["conf_low"], table["conf_high"] - table["multiplier"]]
    label = "with its 95% interval"
    ax.errorbar(places, table["multiplier"], np.abs(reach), fmt="o", markersize=4, label=label)
    if "exposure" in table:
        _exposures(ax, places, table["exposure"])
    ax.set_xlabel(shortened(variable or ""), parse_math=False)
    ax.set_ylabel(f"multiplier of the base rate, {tariff['multiplier'].iloc[0]:.4g}")
    add_legend(ax)
    return ax


_DRAWINGS = {
    "calibration": _calibration,
    "lift": _lift,
    "actual": _actual,
    "residuals": _residuals,
    "effect": _curve,
}
