"""A fit with a log link as a rating table: a `Record` goes in, and its multipliers come out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dsub.arrays import Floats, Ints
from dsub.data.table import Batch, Table
from dsub.engine.steps import Step
from dsub.errors import DsubError, listing
from dsub.families.kinds import Categorical, Nonlinear
from dsub.formula.applying import asked_roles
from dsub.formula.expressions.expression import TransformCall
from dsub.formula.parsing.bar import factor_name
from dsub.formula.recipe import Recipe
from dsub.formula.rows import WEIGHTING, Tally, usable
from dsub.results import inference
from dsub.results.predict import sums
from dsub.results.predict.scoring import lost_rows
from dsub.results.record import Record
from dsub.results.report.cautions import cautioned, unfiltered

BASE, PER_UNIT = "base rate", "per unit"


def tariff(record: Record, alpha: float) -> pd.DataFrame:
    return cautioned(_multipliers(record, alpha), _cautions(record))


def _multipliers(record: Record, alpha: float) -> pd.DataFrame:
    recipe, family, terms = record.recipe, record.family, len(record.names)
    if family.link.name != "log" or isinstance(family, Categorical | Nonlinear):
        raise DsubError(
            f'a tariff multiplies, which needs a log link, and family "{family.name}" has the '
            f'{family.link.name} link here. Fit with link="log", or use relativities().'
        )
    has_intercept = recipe.products[:1] == [[]]
    factors, levels, blocks = [BASE], list[Any]([""]), [np.eye(1, terms) * has_intercept]
    first = int(has_intercept)
    for pieces in filter(None, recipe.products):
        axes = [recipe.levels.get(piece.text, [PER_UNIT]) for piece in pieces]
        # In the design a product's first factor varies fastest, and in the tariff its last.
        coding = np.ones((1, 1))
        for piece in pieces:
            coding = np.asarray(np.kron(_coding(recipe, piece), coding), float)
        cells = np.arange(len(coding)).reshape(list(map(len, axes)), order="F").ravel()
        blocks.append(np.pad(coding[cells], [(0, 0), (first, terms - first - coding.shape[1])]))
        factors += [":".join(piece.text for piece in pieces)] * len(cells)
        levels += axes[0] if len(axes) == 1 else [":".join(map(str, x)) for x in product(*axes)]
        first += coding.shape[1]
    matrix = np.vstack(blocks)
    logs, errors = matrix @ record.coefficients, np.full(len(matrix), np.nan)
    if not record.lasso:
        is_known = ~(matrix[:, ~record.estimable] != 0).any(axis=1)
        errors = np.where(is_known, inference.errors_of(record, matrix), np.nan)
    if record.effects:
        sets = list(zip(recipe.model.formula.effects, record.effects, strict=True))
        series = record.absorbed.series(recipe) if record.absorbed else {}
        for each, own in sets:
            effects = series[each.name] if series else own.series(each)
            index, parts = effects.index, [each.group, *[each.term] * bool(each.variable)]
            cells_of = (x if len(each.factor) > 1 else [x] for x in index)
            per_unit = [PER_UNIT] * bool(each.variable)
            levels += (
                list(index)
                if len(each.factor) == len(parts) == 1
                else [":".join(map(str, [*x, *per_unit])) for x in cells_of]
            )
            factors += [":".join(parts)] * len(index)
            logs = np.r_[logs, effects]
            errors = np.r_[errors, np.nan * effects if own.errors is None else own.errors]
    half = inference.critical_value(record, alpha) * errors
    with np.errstate(over="ignore"):
        multipliers, low, high = np.exp([logs, logs - half, logs + half])
    numbers = {"multiplier": multipliers, "conf_low": low, "conf_high": high}
    return pd.DataFrame({"factor": factors, "level": pd.Series(levels, dtype=object), **numbers})


def _coding(recipe: Recipe, piece: Any) -> Floats:
    """(levels, columns) how a factor enters a product. A number has one of each."""
    if piece.text in recipe.levels:
        return np.asarray(piece.densified().matrix)
    tree = recipe.model.factors[piece.text].tree
    if isinstance(tree, TransformCall) and tree.transform.labels():
        column = recipe.model.factors[piece.text].columns[0]
        raise DsubError(
            f'"{piece.text}" is a curve, which no multiplier can state. Band it, as in '
            f"cut({column}, [...]) or qcut({column}, 10), and fit again."
        )
    return np.ones((1, 1))


def _cautions(record: Record) -> Iterator[str]:
    model = record.recipe.model
    if offset := model.roles.get("offset"):
        yield f"the tariff leaves out the offset. Multiply each row's rate by exp({offset.text})."
    of_terms = {key for factor in model.factors.values() for key, _, _ in factor.transforms()}
    for key, state in record.recipe.states.items():
        if "centre" in state and key in of_terms:
            yield (
                f"the units of {key.replace('`', '')} count from {state['centre']:.10g}, in steps "
                f"of {state['spread']:.10g}."
            )
    if unknown := [f'"{record.names[k]}"' for k in np.flatnonzero(~record.estimable).tolist()]:
        yield (
            f"the fit could not estimate {listing(unknown)}. The rows without an interval hold "
            "what predict uses, which no data bear out. Join such levels with others."
        )


def with_exposure(record: Record, table: Table, alpha: float, where: Any) -> Delayed:
    """The table needs the fit's weights, but no response."""
    texts = record.recipe.model.specification.roles
    roles = {role: texts[role] for role in WEIGHTING if role in texts} | asked_roles(None, where)
    cautions = [*_cautions(record), *([] if where else unfiltered(record, None))]
    begin = partial(_begin, record, _multipliers(record, alpha), cautions)
    return sums.on_table("tariff", table, record.recipe, roles, begin)


def _begin(
    record: Record, multipliers: pd.DataFrame, cautions: list[str], recipe: Recipe
) -> Step[pd.DataFrame]:
    scan = _Exposures(record, recipe, len(multipliers))
    return Step(scan, partial(_finish, multipliers, cautions))


def _finish(
    multipliers: pd.DataFrame, cautions: list[str], summary: tuple[Floats, Tally]
) -> pd.DataFrame:
    summary[1].require_rows()
    table = multipliers.assign(exposure=summary[0])
    table.attrs["notes"] = lost_rows(summary[1])
    return cautioned(table, cautions)


@dataclass(frozen=True)
class _Exposures(sums.RecipePass[tuple[Floats, Tally]]):
    """Adds up the exposure of each row of the tariff."""

    size: int

    def start(self) -> tuple[Floats, Tally]:
        return np.zeros(self.size), Tally()

    def add(self, summary: tuple[Floats, Tally], batch: Batch) -> tuple[Floats, Tally]:
        recipe, (rows, tally) = self.recipe, usable(batch, self.recipe.model)
        if not len(rows):
            return summary[0], summary[1].merge(tally)
        recipe.offset(rows)  # it refuses an exposure that is not above 0
        exposure, codes = (
            recipe.weights(rows)[0] * sums.exposure_of(recipe, rows),
            recipe.codes(rows),
        )
        totals = []
        for pieces in [[], *filter(None, recipe.products)]:
            cells: Ints = np.zeros(len(rows), np.intp)
            count = 1
            for text in (piece.text for piece in pieces if piece.text in recipe.levels):
                cells = cells * len(recipe.levels[text]) + codes[text]
                count *= len(recipe.levels[text])
            totals.append(sums.totals_by(cells, count, [exposure])[:, 0])
        scope = recipe.model.scope(rows.columns, len(rows), {})
        for each, effects in zip(recipe.model.formula.effects, self.record.effects, strict=True):
            if (cells := effects.codes(scope, each.factor)).min() < 0:
                raise DsubError(
                    f'"{factor_name(each.factor)}" has a level that the tariff lacks '
                    f"({rows.locate(int(rows.index[cells.argmin()]))}). Leave it out with where=."
                )
            totals.append(sums.totals_by(cells, len(effects.values), [exposure])[:, 0])
        return self.merge(summary, (np.concatenate(totals), tally))

    def merge(
        self, first: tuple[Floats, Tally], second: tuple[Floats, Tally]
    ) -> tuple[Floats, Tally]:
        return first[0] + second[0], first[1].merge(second[1])
