"""How well a fit predicts: a `Record` and a table go in, and a DataFrame comes out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dsub.arrays import Floats, Ints, constant
from dsub.data.table import Batch, Schema, Table
from dsub.engine.steps import Step, followed, side_by_side
from dsub.errors import DsubError
from dsub.families.base import Family
from dsub.families.binomial import Binary
from dsub.families.glm import Glm
from dsub.families.kinds import Censored, Uncurved, VarianceModel, predicted_labels
from dsub.families.links import LOGIT
from dsub.formula.applying import applied, asked_roles
from dsub.formula.factors.levels import Key
from dsub.formula.recipe import PREDICTING, Recipe
from dsub.formula.rows import Tally
from dsub.results.members import Members
from dsub.results.predict import sums
from dsub.results.predict.null_deviance import OFFSET_WIDTH, fixed_intercept, null_deviance
from dsub.results.predict.predictor import LinearPredictors
from dsub.results.predict.scoring import described, scored
from dsub.results.predict.sums import Bins
from dsub.results.record import Record
from dsub.results.report.cautions import cautioned, unfiltered

# Under a log link, rates that differ by less than this share are tied in the Gini index.
_LOG_RATE_WIDTH = 2.0**-12


def evaluate(record: Record, table: Table, by: Any, where: Any) -> Delayed:
    # A `where` that differs from the fit's usually picks held-out rows, so it needs no warning.
    begin = partial(_begin, record, [] if where else unfiltered(record, None))
    roles = asked_roles(by, where)
    return sums.on_table("evaluate", table, record.recipe, roles, begin, with_response=True)


def evaluate_all(members: Members, table: Table, by: Any, where: Any) -> Delayed:
    """Each fit of a set, in one read. A group's fit meets only that group's rows."""
    begin = partial(_begin_all, members, asked_roles(by, where))
    first = next(member.record for member in members.all if member.record)
    return sums.scanning("evaluate", table, first.recipe, where, begin)


def _begin_all(members: Members, roles: Mapping[str, str], schema: Schema) -> Any:
    steps, where = [], roles.get("where")
    for member in members.fitted:
        assert member.record is not None
        own = dict(roles)
        if members.by:
            own["where"] = sums.group_filter(members.by, member.group, schema.kinds)
            own["where"] += f" and ({where})" * (where is not None)
        recipe = applied(member.record.recipe, schema, own, with_response=True)
        steps.append(_begin(member.record, [], recipe))
    return followed(side_by_side(steps), partial(_stacked, members, where))


def _stacked(members: Members, where: str | None, results: list[Any]) -> pd.DataFrame:
    tables, notes, cautions = {}, list[str](), list[str]()
    for member, result in zip(members.fitted, results, strict=True):
        assert member.record is not None
        if isinstance(result, DsubError):  # the table may have no row of some group
            cautions.append(f"{members.label(member)} is left out: {result}")
            continue
        tables[member.model, *member.group] = result
        notes += [f"{members.label(member)}: {note}" for note in result.attrs["notes"]]
        cautions += [] if where or members.by else unfiltered(member.record, None)
    if not tables:
        raise results[0]
    table = pd.concat(tables, names=["model", *members.by])
    table = table if table.index.names[-1] else table.droplevel(-1)
    if not members.by and len({each["rows"].sum() for each in tables.values()}) > 1:
        cautions.append("the models use different rows, so their scores do not compare.")
    table.attrs = {"notes": notes}
    return cautioned(table, dict.fromkeys(cautions))


@dataclass(frozen=True)
class _Scores:
    tally: Tally = field(default_factory=Tally)
    #: By group, the totals of what `_terms` gives.
    totals: Mapping[Key, Floats] = field(default_factory=dict)
    names: tuple[str, ...] = ()
    #: The responses and the exposure by the predicted rate, or by what rises with that.
    ranks: Bins = field(default_factory=Bins)
    #: For the null deviance of a GLM with an offset, the weights and the responses by that.
    offsets: Bins = field(default_factory=partial(Bins, width=OFFSET_WIDTH))


class _Evaluation(sums.RecipePass[_Scores]):
    def start(self) -> _Scores:
        return _Scores()

    def add(self, summary: _Scores, batch: Batch) -> _Scores:
        linear, tally = scored(self.record, self.recipe, batch, not summary.tally.missing)
        summary = replace(summary, tally=summary.tally.merge(tally))
        if linear is None:
            return summary
        family, ranks, offsets = self.record.family, summary.ranks, summary.offsets
        terms, (keys, codes) = _terms(family, linear), sums.groups_in(self.recipe, linear.rows)
        totals = dict(zip(keys, sums.totals_by(codes, len(keys), [*terms.values()]), strict=True))
        if "actual" in terms:
            both, offset = (
                {name: terms[name] for name in ("actual", "weight")},
                linear.observed.offset,
            )
            if "null_loss" in terms and self.recipe.model.roles.keys() & {*PREDICTING}:
                weighted = {**both, "offset": terms["weight"] * offset}
                offsets = offsets.with_rows(keys, codes, offset, weighted)
            ranks = self._ranked(ranks, linear, keys, codes, both)
        totals = sums.merged(summary.totals, totals)
        return _Scores(summary.tally, totals, tuple(terms), ranks, offsets)

    def _ranked(
        self, ranks: Bins, linear: LinearPredictors, keys: list[Key], codes: Ints, both: Any
    ) -> Bins:
        family, rates = self.record.family, linear.eta
        if isinstance(family, Binary):  # a trial is the unit, as the AUC has it
            return ranks.with_rows(keys, codes, rates, both)
        if family.link.name == "log":
            ranks = replace(ranks, width=max(ranks.width, _LOG_RATE_WIDTH))
        else:
            rates = family.mean(rates)
        if "exposure" in self.recipe.model.roles:
            exposure = sums.exposure_of(self.recipe, linear.rows)
            rates = rates - np.log(exposure) if family.link.name == "log" else rates / exposure
            both = {**both, "weight": both["weight"] * exposure}
        return ranks.with_rows(keys, codes, rates, both)

    def merge(self, first: _Scores, second: _Scores) -> _Scores:
        return _Scores(
            first.tally.merge(second.tally),
            sums.merged(first.totals, second.totals),
            first.names or second.names,
            first.ranks.merge(second.ranks),
            first.offsets.merge(second.offsets),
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
        each |= {f"label {k}": y == k for k in range(len(mean))}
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
    if isinstance(family, Glm):
        each["null_loss"] = family.derivatives(y, fixed_intercept(family) + observed.offset).loss
    each["negative"] = y < 0
    if isinstance(family, Uncurved):
        each["coverage"] = y <= mean
    if (weights != 1).any():
        each = {name: weights * x for name, x in each.items()}
    return {"weight": weights, "rows": rows, **each}


def _begin(record: Record, cautions: list[str], recipe: Recipe) -> Step[pd.DataFrame]:
    if isinstance(record.family, Censored):
        from dsub.results.survival.evaluating import begin

        return begin(record, cautions, recipe)
    return Step(_Evaluation(record, recipe), partial(_table, record.family, recipe, cautions))


def _table(family: Family, recipe: Recipe, cautions: list[str], summary: _Scores) -> pd.DataFrame:
    summary.tally.require_rows()
    totals = sums.in_order(recipe, summary.totals)
    table = pd.DataFrame(totals.values(), columns=list(summary.names))
    weight, table["rows"] = table.pop("weight"), table["rows"].round().astype("int64")
    for name in table.columns.difference(["rows", "actual", "expected"]):
        table[name] /= weight
    if "actual" in table:
        table.insert(3, "ratio", table["actual"] / table["expected"])
        ranked = _by_group(recipe, summary.ranks)
        if isinstance(family, Binary):
            table["auc"] = [_area(c["actual"], c["weight"] - c["actual"]) for c in ranked]
        gini = pd.Series([2 * _area(c["actual"], c["weight"]) - 1 for c in ranked])
        table["gini"] = gini.where(table.pop("negative") == 0)
    null = _null_deviances(family, recipe, summary.offsets, table, weight)
    if null is not None:  # one that is 0 but for rounding leaves nothing to explain
        table["pseudo_rsquared"] = 1 - table["mean_deviance"] / null.where(null > 1e-14)
    return described(table, recipe, totals, summary.tally, cautions)


def _by_group(recipe: Recipe, bins: Bins) -> list[dict[str, Floats]]:
    """For each group in order, the sums of its bins, from the lowest value up."""
    pieces = {bins.keys[k]: [cells] for k, cells in bins.frame().groupby("group")}
    groups = sums.in_order(recipe, pieces).values()
    frames = (x[0] if len(x) == 1 else pd.concat(x).groupby("value").sum() for x in groups)
    return [{name: column.to_numpy() for name, column in cells.items()} for cells in frames]


def _area(first: Floats, second: Floats) -> float:
    """The chance that a unit of the first ranks above one of the second. A tie counts half.

    For events and non-events it is the AUC. For responses and exposure it is the area above the
    Lorenz curve.
    """
    pairs = first.sum() * second.sum()
    return float(first @ (np.cumsum(second) - second / 2) / pairs) if pairs else np.nan


def _null_deviances(
    family: Family, recipe: Recipe, offsets: Bins, table: pd.DataFrame, weight: pd.Series
) -> pd.Series | None:
    """Each group's mean deviance about its own intercept. It takes its columns out of `table`."""
    from scipy.special import entr

    if labels := predicted_labels(family):
        return 2 * sum(entr(table.pop(f"label {k}")) for k in range(len(labels)))
    if "null_loss" not in table:
        return None
    if offsets.table is None:
        pairs = zip(weight.to_numpy()[:, None], table["actual"].to_numpy()[:, None], strict=True)
        groups = [{"weight": w, "actual": actual, "offset": 0 * w} for w, actual in pairs]
    else:
        groups = _by_group(recipe, offsets)
    deviances = [
        null_deviance(family, loss, w := bins["weight"], bins["actual"] / w, bins["offset"] / w)
        for loss, bins in zip(table.pop("null_loss") * weight, groups, strict=True)
    ]
    return pd.Series(deviances) / weight
