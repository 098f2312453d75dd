"""Survival curves of a table's groups: Kaplan and Meier's, and beside each the model's.

Both multiply the chances of surviving each short span. The model's chance is its mean over the rows
that are then at risk, so the two compare under any censoring, late entry or change in the terms.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dsub.arrays import Floats
from dsub.data.table import Batch, Table
from dsub.engine.steps import Step
from dsub.errors import DsubError
from dsub.families.kinds import Censored
from dsub.formula.applying import asked_roles
from dsub.formula.factors.levels import Key, combinations_in
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.results.predict import sums
from dsub.results.predict.scoring import scored
from dsub.results.record import Record
from dsub.results.report.axes import add_legend, new_axes, shortened
from dsub.results.survival.predicting import CumulativeHazards
from dsub.results.survival.times import ENTRY, EVENT, WEIGHT, Grid, Spells, TimeSums, time_of

_MOST_CURVES = 10
# The model's curve has so many spans, and takes so many rows of a group from a batch for each.
_SPANS, _ROWS = 200, 2_000


class _Observed(sums.RecipePass[tuple[TimeSums, Tally]]):
    def start(self) -> tuple[TimeSums, Tally]:
        return TimeSums.empty(), Tally()

    def add(self, summary: tuple[TimeSums, Tally], batch: Batch) -> tuple[TimeSums, Tally]:
        (linear, tally), recipe = scored(self.record, self.recipe, batch), self.recipe
        if linear is not None:
            scope = recipe.model.scope(linear.rows.columns, len(linear.rows), recipe.states)
            labels = list(map(scope.groups, recipe.model.groupings))
            summary[0].add(labels, Spells.of(recipe, linear.rows, linear.observed))
        return self.merge(summary, (TimeSums.empty(), tally))

    def merge(self, first: Any, second: Any) -> tuple[TimeSums, Tally]:
        if len((both := first[0].merge(second[0])).strata) > _MOST_CURVES:
            raise DsubError(
                f'"{self.recipe.model.groupings[0].text}" makes more than {_MOST_CURVES} curves. '
                "Give it in bands, as in cut(age, [25, 40])."
            )
        return both, first[1].merge(second[1])


def _kaplan_meier(recipe: Recipe, summary: tuple[TimeSums, Tally]) -> dict[Key, Floats]:
    """By group, (2, times) the times and the curve."""
    times, tally = summary
    tally.require_rows()
    grid, labels = Grid.of(times), times.labels()
    weights, shares = grid.spread(times.cells.values[:, WEIGHT]), grid.shares(times)[0]
    weights[ENTRY], shares[EVENT] = -weights[ENTRY], 1.0
    at_risk = grid.later(weights.sum(axis=0)) + (shares * weights).sum(axis=0)
    lasting = 1 - weights[EVENT] / np.maximum(at_risk, weights[EVENT] + 1e-300)
    keys, places = combinations_in(labels, max(len(times.strata), 1))
    ends, groups = time_of(grid.keys, times.shift), places[grid.strata]
    curves = (np.c_[[0, 1], [ends[groups == k], lasting[groups == k].cumprod()]] for k in places)
    return sums.in_order(recipe, dict(zip((keys[k] for k in places), curves, strict=True)))


@dataclass(frozen=True)
class _Expected(sums.RecipePass[Mapping[Key, Floats]]):
    """By group, (2, spans) the weight of the rows at risk, and how much of it should survive."""

    edges: Floats

    def start(self) -> Mapping[Key, Floats]:
        return {}

    def add(self, summary: Mapping[Key, Floats], batch: Batch) -> Mapping[Key, Floats]:
        if (linear := scored(self.record, self.recipe, batch)[0]) is None:
            return summary
        start, stop, _, weights, _ = Spells.of(self.recipe, linear.rows, linear.observed)
        start = np.full(len(stop), -1.0) if start is None else start
        every, (keys, codes) = (
            CumulativeHazards.of(self.record, self.recipe, linear),
            sums.groups_in(self.recipe, linear.rows),
        )
        totals = {key: np.zeros((2, _SPANS)) for key in keys}
        for code, key in enumerate(keys):
            rows = np.flatnonzero(codes == code)
            starts, stops = start[rows], stop[rows]
            for span, (left, right) in enumerate(zip(self.edges, self.edges[1:], strict=False)):
                at_risk = rows[(starts <= left) & (stops > left)]
                some = at_risk[:: (step := len(at_risk) // _ROWS + 1)]
                own = CumulativeHazards(self.record, every.eta[some], every.strata[some])
                met = own.until(np.full(len(some), right))
                met -= own.until(np.full(len(some), left)) if span else 0.0
                totals[key][:, span] = (
                    step * weights[some].sum(),
                    step * weights[some] @ np.exp(-met),
                )
        return sums.merged(summary, totals)

    def merge(self, first: Any, second: Any) -> Mapping[Key, Floats]:
        return sums.merged(first, second)


def _observe(record: Record, recipe: Recipe) -> Step[dict[Key, Floats]]:
    return Step(_Observed(record, recipe), partial(_kaplan_meier, recipe))


def _expect(record: Record, edges: Floats, recipe: Recipe) -> Step[dict[Key, Floats]]:
    return Step(_Expected(record, recipe, edges), partial(sums.in_order, recipe))


def plot(record: Record, table: Table, variable: str | None, where: str | None, ax: Any) -> Any:
    if not isinstance(record.family, Censored):
        raise DsubError(
            f'family "{record.family.name}" has no survival curve. Fit Surv(time, event).'
        )
    read = partial(sums.on_table, "survival", table, record.recipe, asked_roles(variable, where))
    observed = read(partial(_observe, record), with_response=True).compute()
    edges = np.linspace(0, max(times[-1] for times, _ in observed.values()), _SPANS + 1)
    expected = read(partial(_expect, record, edges), with_response=True).compute()
    ax, marks = new_axes() if ax is None else ax, []
    for key, (times, curve) in observed.items():
        marks += ax.step(times, curve, where="post", linewidth=1.2)
        at_risk, lasting = expected[key]
        chances = np.divide(lasting, at_risk, out=np.ones(_SPANS), where=at_risk > 0)
        shown = edges <= times[-1]
        ax.plot(edges[shown], np.r_[1, chances.cumprod()][shown], "--", color=marks[-1].get_color())
    names = [f"{variable} = {key[0]}" for key in observed if key]
    styles = [ax.plot([], [], style, color="0.3")[0] for style in ("-", "--")]
    ax.set_xlabel(shortened(record.recipe.model.roles["stop"].text), parse_math=False)
    ax.set(ylabel="share without the event", xlim=(0, None))
    add_legend(ax, [*marks[: len(names)], *styles], [*names, "Kaplan–Meier", "the model"])
    return ax
