"""What a fit predicts for new rows. A `Predictor` is a function for an engine to map."""

from __future__ import annotations

import ast
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dsub.arrays import Bools, Floats
from dsub.data.columns import decoded
from dsub.data.table import Batch, Request, Schema, Table
from dsub.engine.choice import map_rows
from dsub.engine.mapping import Mapped
from dsub.errors import DsubError, escaped, listing
from dsub.families.base import Family
from dsub.families.glm import as_glm
from dsub.families.kinds import Likelihood, predicted_labels
from dsub.families.refusals import check_prediction
from dsub.formula.applying import applied
from dsub.formula.expressions import uses
from dsub.formula.expressions.bands import Lump
from dsub.formula.expressions.expression import Expression
from dsub.formula.factors.levels import count_levels
from dsub.formula.parsing import naming
from dsub.formula.parsing.bar import factor_name
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows, filtered, usable
from dsub.linalg.design import Design, Observations
from dsub.results.inference import covariance, critical_value
from dsub.results.predict.intervals import Intervals
from dsub.results.predict.new_rows import with_finite_terms, with_values
from dsub.results.predict.sums import predictors, restricted
from dsub.results.record import Record

UNSEEN_FIX = 'To give them a missing prediction, use unseen="missing" (--unseen missing).'


class LinearPredictors(NamedTuple):
    """The rows of a batch that have a prediction, on the scale of the link."""

    rows: Rows
    observed: Observations
    #: (rows,) each: the linear predictor, and whether it rests on a term that is not estimable.
    eta: Floats
    unfounded: Bools
    #: By random factor, the number of rows whose level the fit did not see.
    unseen: Mapping[str, int] = {}


@dataclass(frozen=True)
class Predictor:
    record: Record
    unseen: str = "error"
    interval: str | None = None
    alpha: float = 0.05
    #: Rows for which it is not true are left out.
    where: str | None = None
    #: "response" or "link"; or for residuals, "residual", "pearson" or "deviance".
    scale: str = "response"
    #: Values that every row takes, by column.
    at: Mapping[str, Any] | None = None
    #: The fit's named columns that are to be in the result.
    named: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_prediction(self.record.family, self.interval)
        if self.unseen not in ("error", "missing"):
            raise DsubError(f'unseen must be "error" or "missing", not {self.unseen!r}.')
        if self.interval not in (None, "confidence", "prediction"):
            raise DsubError(
                f'interval must be "confidence" or "prediction", not {self.interval!r}.'
            )
        if self.interval and self.record.absorbed:
            raise DsubError(
                "a fit with absorbed factors has no errors for its effects, so its predictions "
                "have no intervals. Leave out interval= (--interval)."
            )
        if self.interval and self.record.random:
            raise DsubError(
                "a prediction's error rests on the covariance of each random effect with the terms "
                "and the other effects, which no fit keeps. Leave out interval= (--interval)."
            )
        if self.interval:
            critical_value(self.record, self.alpha)
            covariance(self.record)
        family = self.record.family
        if predicted_labels(family) and self.scale == "link":
            raise DsubError(
                "a multinomial fit has a linear predictor for each label, so it has no one link "
                "scale. Leave out scale= (--scale), for the labels' probabilities."
            )
        if self.scale in ("pearson", "deviance") and not isinstance(family, Likelihood):
            raise DsubError(
                f'family "{family.name}" has no variance or deviance, so its only '
                'residuals are of the kind "response".'
            )

    @property
    def _gives_residuals(self) -> bool:
        return self.scale not in ("response", "link")

    def predict(self, table: Table, keep: Any) -> Any:
        """At once for a frame in memory, and lazily for anything else."""
        given = [] if keep is None else keep if pd.api.types.is_list_like(keep) else [keep]
        kept = list(dict.fromkeys(map(str, given)))
        for name in filter(self.names.__contains__, kept):
            raise DsubError(
                f'cannot keep "{name}", since the result has a column of that name. '
                "Rename it, or leave it out."
            )
        held = (table.peek() or self.record.recipe.model.schema).kinds
        named = [n for n in kept if n in self._definitions and n not in held]
        if table.spark is not None or table.is_live:  # their rows have no places to keep
            table = restricted(table, self.record.recipe, self.where)
        function = replace(self, named=tuple(named))
        frame = map_rows(table, function, [name for name in kept if name not in named])
        if named and table.spark is None:
            frame = frame[[*kept, *self.names]]
        if table.spark is not None:  # which has no series
            return frame
        return frame[self.names[0]] if keep is None and not self._is_table() else frame

    def _is_table(self) -> bool:
        return len(self.names) > 1

    @property
    def asked(self) -> dict[str, str]:
        """The roles that its arguments give to expressions."""
        return {} if self.where is None else {"where": self.where}

    def on(self, schema: Schema) -> tuple[Request, Callable[[Batch], Mapped]]:
        roles = self.asked
        apply = partial(applied, self._recipe, schema, with_response=self._gives_residuals)
        # A row that lacks a named column's value keeps its prediction, so that has a recipe too.
        wider = apply(roles | {f"keep {name}": name for name in self.named})
        return wider.model.request(), partial(self._values, apply(roles), wider)

    @cached_property
    def _recipe(self) -> Recipe:
        return with_values(self.record.recipe, self.at)

    @cached_property
    def _definitions(self) -> dict[str, Expression]:
        specification = self.record.recipe.model.specification
        return naming.definitions(specification.columns, specification.functions)

    @property
    def computed(self) -> pa.Schema:
        def datatype(expression: Expression) -> pa.DataType:
            if isinstance(expression.tree, ast.Compare | ast.BoolOp):
                return pa.bool_()
            kinds = self.record.recipe.model.schema.kinds
            passed = (kinds.get(name) for name in uses.passed_on(expression.tree))
            is_text = expression.coding or uses.is_text(expression.tree) or "text" in passed
            return pa.string() if is_text else pa.float64()

        return pa.schema({name: datatype(self._definitions[name]) for name in self.named})

    @property
    def names(self) -> list[str]:
        family = self.record.family
        if self.scale == "deviance" or (self._gives_residuals and not predicted_labels(family)):
            return ["residual"]
        if not predicted_labels(family):
            return ["prediction", "lower", "upper"] if self.interval else ["prediction"]
        endings = ["", "_lower", "_upper"] if self.interval else [""]
        return [f"{label}{ending}" for ending in endings for label in predicted_labels(family)]

    def _values(self, recipe: Recipe, wider: Recipe, batch: Batch) -> Mapped:
        """NaN stands where there is no prediction. The recipe is the fit's, on the new table."""
        passing = None if self.where is None else filtered(batch, recipe.model).index
        rows, _ = usable(batch, recipe.model)
        values = np.full((len(self.names), batch.size), np.nan)
        cautions, counts = set[str](), Counter[str]()
        if (linear := self.linear(recipe, rows)) is not None:
            counts = _lumped(recipe, linear.rows)
            for group, count in linear.unseen.items():
                counts += Counter(
                    {f'with a new level of "{group}", whose effect is taken as 0': count}
                )
            with np.errstate(all="ignore"):
                values[:, linear.rows.index] = self._on_scale(recipe, linear, cautions)
            if linear.unfounded.any():
                values[:, linear.rows.index[linear.unfounded]] = np.nan
                cautions.add(self.aliased_warning())
        return Mapped(values, passing, cautions, self._named_columns(wider, batch), counts)

    def _named_columns(self, recipe: Recipe, batch: Batch) -> list[pa.Array]:
        model = recipe.model
        columns = {name: batch.columns[source] for name, source in model.sources.items()}
        scope, arrays = model.scope(columns, batch.size, recipe.states), []
        for field in self.computed:
            expression = model.roles[f"keep {field.name}"]
            is_number = field.type == pa.float64()
            made = pa.array(scope.numbers(expression)[0]) if is_number else scope.array(expression)
            arrays.append(decoded(made).cast(field.type))
        return arrays

    def linear(self, recipe: Recipe, rows: Rows) -> LinearPredictors | None:
        """The linear predictors of these usable rows; None if none has one."""
        if len(rows) and self.unseen == "missing":
            rows = _with_known_levels(recipe, with_finite_terms(recipe, rows))
        rows, effects = self._effects(recipe, rows)
        if not len(rows):
            return None
        observed = _numbers(recipe, rows, self.record.family)
        coefficients = self.record.coefficients[self.record.places]
        eta = predictors(observed.design, coefficients, observed.offset)
        eta = eta + effects[0] if self.record.absorbed else eta
        unfounded = self._rests_on_aliased(observed.design, effects[1:])
        if self.record.random is None:
            return LinearPredictors(rows, observed, eta, unfounded)
        random, unseen = self.record.random.at(recipe, rows)
        return LinearPredictors(rows, observed, eta + random, unfounded, unseen)

    def _on_scale(self, recipe: Recipe, linear: LinearPredictors, cautions: set[str]) -> Floats:
        """It may add to the `cautions`."""
        family, observed, eta = self.record.family, linear.observed, linear.eta
        if self.scale == "link":
            return self._intervals.around_link(eta, observed.design) if self.interval else eta
        mean = family.mean(eta)
        if self._gives_residuals:
            return residuals(family, observed, eta, self.scale)
        return self._intervals.around_mean(mean, eta, observed.design) if self.interval else mean

    @cached_property
    def _intervals(self) -> Intervals:
        return Intervals(self.record, self.alpha, is_of_response=self.interval == "prediction")

    def _effects(self, recipe: Recipe, rows: Rows) -> tuple[Rows, Floats]:
        """The rows whose absorbed levels the fit knows, and (1 + changes, rows) sums of effects.

        The first sum is of the fitted effects. The others go with the record's `undetermined`.
        """
        absorbed, changes = self.record.absorbed, len(self.record.undetermined)
        if absorbed is None or not len(rows):
            return rows, np.zeros((1 + changes, 1))
        scope = recipe.model.scope(rows.columns, len(rows), recipe.states)
        known, sums = np.ones(len(rows), bool), np.zeros((1 + changes, len(rows)))
        for each, effects in zip(recipe.model.formula.effects, absorbed.effects, strict=True):
            codes = effects.codes(scope, factor := each.factor)
            if codes.min() < 0 and self.unseen == "error":
                row = int(codes.argmin())
                level = "^".join(str(scope.array(part)[row]) for part in factor)
                raise DsubError(
                    f'"{factor_name(factor)}" has the level "{escaped(level)}" '
                    f"({rows.locate(int(rows.index[row]))}), for which the model has no effect: "
                    f"the fit did not see it, or dropped it.\n{UNSEEN_FIX}"
                )
            known &= codes >= 0
            by_row = np.vstack([effects.values[codes], effects.undetermined[:, codes]])
            sums += by_row * recipe.slope(rows, each) if each.variable else by_row
        return rows.where(known), sums[:, known]

    def _rests_on_aliased(self, design: Design, effects: Floats) -> Bools:
        """(rows,) whether the row breaks a relation between terms that held in every fitted row."""
        rests = np.zeros(design.size, bool)
        changes = self.record.undetermined[:, self.record.places]
        for change, effect in zip(changes, effects, strict=True):
            dense, values = ([np.abs(x) for x in xs] for xs in (design.dense, design.values))
            rounding = 1e-8 * replace(design, dense=dense, values=values).times(np.abs(change))
            rests |= np.atleast_2d(np.abs(design.times(change) + effect) > 1e-4 + rounding).any(
                axis=0
            )
        return rests

    def aliased_warning(self) -> str:
        record = self.record
        aliased = np.flatnonzero(~record.estimable & (record.coefficients == 0))
        terms = listing(f'"{record.names[term]}"' for term in aliased)
        if record.absorbed:
            cause = f", or that rest on a term that is not estimable ({terms})" * bool(terms)
            cause += ", or whose level had too few rows for its slope" * bool(
                record.recipe.model.formula.slopes
            )
            return f"no prediction for rows whose levels the fit did not connect{cause}."
        return f"some rows rest on a term that is not estimable ({terms}): they have no prediction."


def residuals(family: Family, observed: Observations, eta: Floats, kind: str) -> Floats:
    """As statsmodels' `resid_pearson` and `resid_deviance`; any other kind is y less its mean.

    A multinomial response is 1 or 0 for each label, and so has (labels, rows) residuals. But a row
    has only one deviance, whose root has no sign.
    """
    y, mean, repeats = observed.response, family.mean(eta), observed.repeats
    raw = (y == np.arange(len(mean))[:, None] if predicted_labels(family) else y) - mean
    if kind not in ("pearson", "deviance"):
        return np.asarray(raw)
    if kind == "deviance":
        squares = 2 * family.derivatives(y, eta).loss
    elif predicted_labels(family):
        squares = np.where(raw == 0, 0, raw**2 / (mean * (1 - mean)))
    else:
        squares = as_glm(family).pearson(y, eta)
    weights = observed.weights if repeats is None else observed.weights / repeats
    signs = np.sign(raw) if raw.shape == squares.shape else 1
    return np.asarray(signs * np.sqrt(weights * np.maximum(squares, 0)))


def _numbers(recipe: Recipe, rows: Rows, family: Family) -> Observations:
    """Without a response in the recipe, the response and the weights are empty."""
    try:
        codes = recipe.codes(rows)
        if recipe.model.formula.response is not None:
            return recipe.observations(rows, family, codes)
        design, offset = recipe.design(rows, codes), recipe.offset(rows)
    except DsubError as error:
        if len(_with_known_levels(recipe, with_finite_terms(recipe, rows))) == len(rows):
            raise
        raise DsubError(f"{error}\n{UNSEEN_FIX}") from None
    return Observations(design, np.empty(0), offset, np.empty(0))


def _lumped(recipe: Recipe, rows: Rows) -> Counter[str]:
    """For each call of `lump`, the rows whose level it takes for its "other"."""
    counts, scope = Counter[str](), recipe.model.scope(rows.columns, len(rows), recipe.states)
    for text, factor in recipe.model.factors.items():
        if isinstance(lump := getattr(factor.tree, "transform", None), Lump):
            what = f'with a rare or new level, which "{text}" takes for "{lump.other}"'
            counts[what] = count_levels(scope.array(factor))[str(lump.other)]
    return +counts


def _with_known_levels(recipe: Recipe, rows: Rows) -> Rows:
    model = recipe.model
    scope, known = model.scope(rows.columns, len(rows), recipe.states), np.ones(len(rows), bool)
    for text, factor in model.factors.items():
        if levels := recipe.levels.get(text):
            known &= levels.codes(scope.array(factor)) >= 0
    return rows.where(known)
