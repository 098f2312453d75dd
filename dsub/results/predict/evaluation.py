"""How well a fit predicts: a `Record` and a table go in, and a DataFrame comes out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dsub.arrays import Floats, constant
from dsub.data.table import Batch, Table
from dsub.engine.steps import Step
from dsub.errors import DsubError, plural
from dsub.families.base import Family
from dsub.families.binomial import Binary
from dsub.families.kinds import Uncurved, VarianceModel, predicted_labels
from dsub.families.links import LOGIT
from dsub.formula.applying import asked_roles
from dsub.formula.factors.levels import Key
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally, usable
from dsub.results.predict import sums
from dsub.results.predict.predictor import UNSEEN_FIX, LinearPredictors, Predictor
from dsub.results.predict.sums import Bins
from dsub.results.record import Record
from dsub.results.report.cautions import cautioned, unfiltered


def evaluate(record: Record, table: Table, by: Any, where: Any) -> Delayed:
    # A `where` that differs from the fit's usually picks held-out rows, so it needs no warning.
    begin = partial(_begin, record, [] if where else unfiltered(record, None))
    roles = asked_roles(by, where)
    return sums.on_table("evaluate", table, record.recipe, roles, begin, with_response=True)


def scored(record: Record, recipe: Recipe, batch: Batch) -> tuple[LinearPredictors | None, Tally]:
    """A batch's rows that have a response and a prediction, and the account of the others."""
    predictor, (rows, tally) = Predictor(record), usable(batch, recipe.model)
    try:
        linear = predictor.linear(recipe, rows)
    except DsubError as error:
        advice = "Leave them out with where= (--where)."
        raise DsubError(str(error).replace(UNSEEN_FIX, advice)) from None
    if linear is not None and linear.unfounded.any():
        row = linear.rows.locate(int(linear.rows.index[linear.unfounded.argmax()]))
        raise DsubError(
            f"{predictor.aliased_warning()}\nThe first is {row}. Leave them out with where=."
        )
    return linear, tally


@dataclass(frozen=True)
class _Scores:
    tally: Tally = field(default_factory=Tally)
    #: By group, the totals of what `_terms` gives.
    totals: Mapping[Key, Floats] = field(default_factory=dict)
    names: tuple[str, ...] = ()
    #: For a binary response, the events and the non-events by their linear predictor.
    ranks: Bins = field(default_factory=Bins)


class _Evaluation(sums.RecipePass[_Scores]):
    def start(self) -> _Scores:
        return _Scores()

    def add(self, summary: _Scores, batch: Batch) -> _Scores:
        linear, tally = scored(self.record, self.recipe, batch)
        summary = replace(summary, tally=summary.tally.merge(tally))
        if linear is None:
            return summary
        family, ranks = self.record.family, summary.ranks
        terms, (keys, codes) = _terms(family, linear), sums.groups_in(self.recipe, linear.rows)
        totals = dict(zip(keys, sums.totals_by(codes, len(keys), [*terms.values()]), strict=True))
        if isinstance(family, Binary):
            counts = {"events": terms["actual"], "others": terms["weight"] - terms["actual"]}
            ranks = ranks.with_rows(keys, codes, linear.eta, counts)
        return _Scores(summary.tally, sums.merged(summary.totals, totals), tuple(terms), ranks)

    def merge(self, first: _Scores, second: _Scores) -> _Scores:
        return _Scores(
            first.tally.merge(second.tally),
            sums.merged(first.totals, second.totals),
            first.names or second.names,
            first.ranks.merge(second.ranks),
        )


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _terms(family: Family, linear: LinearPredictors) -> dict[str, Floats]:
    """(rows,) each, times the weights. "actual" and "expected" stay totals; scores become means."""
    observed, eta = linear.observed, linear.eta
    y, weights = observed.response, observed.weights
    loss, slope, _ = family.derivatives(y, eta)
    is_logit = isinstance(family, Binary) and family.link is LOGIT
    mean = y + slope if is_logit else family.mean(eta)
    rows = constant(1.0, len(y)) if observed.repeats is None else observed.repeats
    if predicted_labels(family):
        each = {"mean_deviance": 2 * loss, "log_loss": loss, "accuracy": mean.argmax(axis=0) == y}
        return {"weight": weights, "rows": rows, **{n: weights * x for n, x in each.items()}}
    each = {"actual": y, "expected": mean, "mean_deviance": 2 * loss}
    if isinstance(family, Binary):
        # A response between 0 and 1 stands for events and non-events. Even a perfect fit leaves
        # them a log loss, their entropy, which the deviance leaves out.
        shares = np.flatnonzero((y > 0) & (y < 1))
        log_loss, p = loss.copy(), y[shares]
        log_loss[shares] -= p * np.log(p) + (1 - p) * np.log1p(-p)
        each |= {"log_loss": log_loss, "brier": y + mean * (mean - 2 * y)}
    elif not isinstance(family, VarianceModel):
        each["loss"] = loss
    if isinstance(family, Uncurved):
        each["coverage"] = y <= mean
    if (weights != 1).any():
        each = {name: weights * x for name, x in each.items()}
    return {"weight": weights, "rows": rows, **each}


def _begin(record: Record, cautions: list[str], recipe: Recipe) -> Step[pd.DataFrame]:
    return Step(_Evaluation(record, recipe), partial(_table, recipe, cautions))


def _table(recipe: Recipe, cautions: list[str], summary: _Scores) -> pd.DataFrame:
    summary.tally.require_rows()
    model, totals = recipe.model, sums.in_order(recipe, summary.totals)
    table = pd.DataFrame(totals.values(), columns=list(summary.names))
    weight, table["rows"] = table.pop("weight"), table["rows"].round().astype("int64")
    for name in table.columns.difference(["rows", "actual", "expected"]):
        table[name] /= weight
    if "actual" in table:
        table.insert(3, "ratio", table["actual"] / table["expected"])
    if summary.ranks.table is not None:
        cells = summary.ranks.frame()
        by_group = {summary.ranks.keys[k]: [cell] for k, cell in cells.groupby("group")}
        table["auc"] = list(map(_area, sums.in_order(recipe, by_group).values()))
    if names := [way.text for way in model.groupings]:
        index = pd.MultiIndex.from_tuples(list(totals), names=names)
        table.index = index if len(names) > 1 else index.get_level_values(0)
    table.attrs["notes"] = lost_rows(summary.tally)
    return cautioned(table, [*cautions, *sums.alike_groups(recipe, totals)])


def _area(pieces: list[pd.DataFrame]) -> float:
    """The AUC: the chance that an event ranks above a non-event. A tie counts half."""
    cells = pieces[0] if len(pieces) == 1 else pd.concat(pieces).groupby("value").sum()
    events, others = cells["events"].to_numpy(), cells["others"].to_numpy()
    pairs = events.sum() * others.sum()
    return float(events @ (np.cumsum(others) - others / 2) / pairs) if pairs else np.nan


def lost_rows(tally: Tally) -> list[str]:
    """For `attrs["notes"]`: the rows that passed the filter and were not used."""
    losses = replace(tally, filtered=0).losses()
    return [
        *(f"{text}, of {plural(tally.dropped + tally.used, 'row')}." for text in losses),
        *tally.remarks(),
    ]
