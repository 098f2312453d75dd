"""How well a survival fit predicts some rows: their events beside its own, and its concordance."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsub.arrays import Floats
from dsub.data.table import Batch
from dsub.engine.steps import Step
from dsub.families.survival import Accelerated
from dsub.formula.factors.levels import Key
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.results.predict import sums
from dsub.results.predict.scoring import described, scored
from dsub.results.record import Record
from dsub.results.survival.concordance import MOST_UNORDERED, RiskPairs
from dsub.results.survival.predicting import CumulativeHazards
from dsub.results.survival.times import Spells, strata_of

_NAMES = "rows", "actual", "expected", "weight", "mean_deviance", "log_loss"


class _Scores(NamedTuple):
    tally: Tally
    #: By group, the totals of `_NAMES`. Cox's model has no loss for a row, and lacks the last two.
    totals: Mapping[Key, Floats]
    pairs: RiskPairs


class _Evaluation(sums.RecipePass[_Scores]):
    def start(self) -> _Scores:
        return _Scores(Tally(), {}, RiskPairs.empty())

    def add(self, summary: _Scores, batch: Batch) -> _Scores:
        record, recipe, family = self.record, self.recipe, self.record.family
        linear, tally = scored(record, recipe, batch)
        if linear is None:
            return summary._replace(tally=summary.tally.merge(tally))
        rows, y, risks = linear.rows, linear.observed.response, linear.eta
        spells = Spells.of(recipe, rows, linear.observed)
        each = [
            y[0],
            CumulativeHazards.of(record, recipe, linear).met(recipe, linear),
            np.ones(len(rows)),
        ]
        if isinstance(family, Accelerated):  # whose linear predictor is that of a time
            loss, risks = family.derivatives(y, linear.eta).loss, -risks
            each += [2 * loss, loss + y[0] * (family.least + np.log(family.scale) + y[1])]
        keys, codes = sums.groups_in(recipe, rows)
        totals = sums.totals_by(codes, len(keys), [spells.counts, *(spells.weights * each)])
        scope = recipe.model.scope(rows.columns, len(rows), recipe.states)
        labels = [*map(scope.groups, recipe.model.groupings), *strata_of(recipe, rows)]
        return _Scores(
            summary.tally.merge(tally),
            sums.merged(summary.totals, dict(zip(keys, totals, strict=True))),
            summary.pairs.with_rows(labels, risks, spells),
        )

    def merge(self, first: _Scores, second: _Scores) -> _Scores:
        totals = sums.merged(first.totals, second.totals)
        return _Scores(first.tally.merge(second.tally), totals, first.pairs.merge(second.pairs))


def begin(record: Record, cautions: list[str], recipe: Recipe) -> Step[pd.DataFrame]:
    return Step(_Evaluation(record, recipe), partial(_table, recipe, cautions))


def _table(recipe: Recipe, cautions: list[str], summary: _Scores) -> pd.DataFrame:
    summary.tally.require_rows()
    totals = sums.in_order(recipe, summary.totals)
    table = pd.DataFrame(totals.values()).rename(columns=dict(enumerate(_NAMES)))
    weight, table["rows"] = table.pop("weight"), table["rows"].round().astype("int64")
    table.iloc[:, 3:] = table.iloc[:, 3:].div(weight, axis=0)
    table.insert(3, "ratio", table["actual"] / table["expected"])
    counts = sums.in_order(recipe, summary.pairs.by_group(len(recipe.model.groupings)))
    concordant, pairs, unordered = (x for _, x in pd.DataFrame(counts.values()).items())
    table["concordance"] = concordant / pairs.where(pairs > 0)
    if (unordered > MOST_UNORDERED * pairs).any():
        cautions = [
            *cautions,
            "with so many strata and groups the times were rounded coarsely, and the concordance "
            "may be off by more than 0.001. Evaluate some at a time, with where= (--where).",
        ]
    return described(table, recipe, totals, summary.tally, cautions)
