"""A batch's predictions with one variable changed: rows come in, and totals by group go out."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dsub.arrays import Floats, Ints, constant
from dsub.data.columns import normalise
from dsub.data.times import in_usual_zone
from dsub.errors import DsubError, listing
from dsub.families.base import Family
from dsub.families.binomial import Binary
from dsub.families.kinds import predicted_labels
from dsub.families.poisson import PoissonLoss
from dsub.formula.expressions.evaluate import as_floats, part_key
from dsub.formula.expressions.expression import Expression, column_name, function_name, walk
from dsub.formula.expressions.functions import DATE_PARTS
from dsub.formula.expressions.uses import numbers_in
from dsub.formula.model import Model, columns_of
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows, repeats_of
from dsub.linalg.design import Design
from dsub.results.predict.sums import predictors, totals_by
from dsub.results.record import Record

# The steps of numerical derivatives: as a share of a variable's size, and of the link's reach.
_STEP, _LINK_STEP = 1e-5, 1e-4


@dataclass(frozen=True)
class Effect:
    """A number's slope; or the mean at the first of `values`, less that at the second if any."""

    variable: str
    contrast: str
    values: tuple[Any, ...] = ()
    #: Whether the variable is a column of numbers that must prove to hold only 0 and 1.
    is_flag: bool = False


def effects_of(recipe: Recipe) -> dict[str, list[Effect]]:
    """By variable: a column, or a factor that is made from columns, such as a number's bands."""
    model, effects = recipe.model, {}
    for text, factor in model.factors.items():
        if factor.coding and factor.coding.indicators and factor.coding.indicators.by_cohort:
            continue  # its effects are those of the event study
        if levels := recipe.levels.get(text):
            name, base = factor.column or text, levels[recipe.reference(factor)]
            effects[name] = [Effect(name, f"{x} - {base}", (x, base)) for x in levels if x != base]
            continue
        for node in numbers_in(factor.tree):
            name = _name_of(node)
            if (kind := model.kind(name) if isinstance(node, ast.Name) else "number") == "boolean":
                effects.setdefault(name, [Effect(name, "True - False", (True, False))])
            elif kind != "text":
                effects.setdefault(name, [Effect(name, "dY/dX")])
    return effects


def moves_absorbed(model: Model, effect: Effect) -> bool:
    """Whether to change the variable moves a row to another absorbed level, or along its slope."""
    if model.formula.random:
        return False
    factor = model.factors.get(effect.variable)
    tree = factor.tree if factor else _date_parts(model).get(effect.variable)
    variable = Expression.of_column(effect.variable) if tree is None else Expression("", tree)
    if any({*x.variable.columns} & {*variable.columns} for x in model.formula.slopes if x.variable):
        return True
    for part in model.absorbed:
        if part.column in variable.columns or ast.dump(part.tree) == ast.dump(variable.tree):
            return True
        # A slope is taken within a band, such as `I(age // 10)`.
        if variable.column in part.columns and (effect.values or not _has_steps(part.tree)):
            return True
    return False


def _has_steps(tree: ast.expr) -> bool:
    rounding = {"floor", "ceil", "round", "sign", "cut", *DATE_PARTS}
    return any(
        isinstance(node, ast.Compare)
        or isinstance(getattr(node, "op", None), ast.FloorDiv)
        or (isinstance(node, ast.Call) and function_name(node).removeprefix("np.") in rounding)
        for node in walk(tree)
    )


def _name_of(node: ast.Name | ast.Call) -> str:
    return column_name(node) if isinstance(node, ast.Name) else ast.unparse(node).replace("`", "")


def _date_parts(model: Model) -> dict[str, ast.Call]:
    """Such as `hour(at)`. Each is a variable of its own, since it has no slope in the date."""
    nodes = (node for expression in model.expressions() for node in numbers_in(expression.tree))
    return {_name_of(node): node for node in nodes if isinstance(node, ast.Call)}


class _Means(NamedTuple):
    """A row has one mean, or with a multinomial response one probability for each label."""

    #: (means, rows).
    values: Floats
    #: (means, predictors, rows) their derivatives in the linear predictors.
    first: Floats
    #: The rate at which `first` changes, as the predictors move at these (predictors, rows) rates.
    second: Callable[[Floats], Floats]


@np.errstate(over="ignore", invalid="ignore")
def _means(family: Family, eta: Floats) -> _Means:
    """At the (predictors, rows) linear predictors."""
    if predicted_labels(family):
        # Softmax: ∂pₘ/∂ηₖ = pₘ (δₘₖ − pₖ), where the first label has no predictor.
        chances = family.mean(eta)
        log_slopes = np.eye(len(chances))[:, 1:, None] - chances[1:]
        first = chances[:, None] * log_slopes

        def second(rates: Floats) -> Floats:
            moved = (first * rates).sum(axis=1)
            return np.asarray(moved[:, None] * log_slopes - chances[:, None] * moved[1:])

        return _Means(chances, first, second)
    if family.link.name == "identity":
        return _Means(eta, np.ones((1, *eta.shape)), lambda _: np.zeros((1, *eta.shape)))
    if isinstance(family, Binary | PoissonLoss) and family.information(np.ones(1)) is None:
        # Under a canonical link, the loss's slope at a response of 0 is the mean.
        at_zero = family.derivatives(constant(0.0, len(eta[0])), eta[0])
        mean, first = at_zero.slope[None], at_zero.curvature[None, None]
        bend = first * (1 - 2 * mean) if isinstance(family, Binary) else first
        return _Means(mean, first, bend.__mul__)
    step = _LINK_STEP * family.link.reach(eta[0])
    mean, above, below = (family.mean(x)[None] for x in (eta[0], eta[0] + step, eta[0] - step))
    curvature = (above + below - 2 * mean)[None] / step**2
    return _Means(mean, (above - below)[None] / (2 * step), lambda rates: curvature * rates)


class Averaging:
    """Sums of effects over these rows, after every row is given the values of `point`.

    Its totals are (groups, means, 1 + terms): the sum of an effect, and of the effect's gradient in
    the coefficients.
    """

    def __init__(
        self,
        record: Record,
        recipe: Recipe,
        rows: Rows,
        groups: Ints,
        count: int,
        point: Mapping[str, Any],
    ) -> None:
        self._recipe, self._family, self._random = recipe, record.family, record.random
        self._coefficients = record.coefficients[record.places]
        self._groups, self._count, self._weights = groups, count, repeats_of(rows, recipe.model)
        self._parts = _date_parts(recipe.model)
        self._factors = [(f, f.columns) for term in recipe.model.formula.terms for f in term]
        self._rows, self._codes = self._with(rows, recipe.codes(rows), point)
        self._design = recipe.design(self._rows, self._codes)
        self._offset = self._offset_of(self._rows, self._codes)
        self._eta = predictors(self._design, self._coefficients, self._offset)
        self._means = _means(self._family, np.atleast_2d(self._eta))
        #: (groups,) the rows, each counted as often as it stands for.
        self.sizes = self._total(constant(1.0, len(rows)))
        # A factor's contrasts share their reference, and with one predictor all plain slopes share
        # their sums. Only the latest of each is held, after what it was made for.
        self._reference: tuple[Any, Floats] = None, np.empty(0)
        self._plain: tuple[Any, Floats, Floats] = None, np.empty(0), np.empty(0)

    @property
    def is_finite(self) -> bool:
        """Whether every row's linear predictor is."""
        return bool(np.isfinite(self._eta).all())

    def of(self, effect: Effect) -> Floats:
        if not effect.values:
            return self._slope(effect.variable)
        mean = self._mean_at(effect.variable, effect.values[0])
        for base in effect.values[1:]:
            if self._reference[0] != (effect.variable, base):
                self._reference = (effect.variable, base), self._mean_at(effect.variable, base)
            mean = mean - self._reference[1]
        return mean

    def _with(
        self, rows: Rows, codes: Mapping[str, Ints], values: Mapping[str, Any]
    ) -> tuple[Rows, Mapping[str, Ints]]:
        """The rows and their codes, were every row to have these values."""
        recipe, factors, fixed = self._recipe, self._recipe.model.factors, {}
        for name, value in values.items():
            coded = [t for t in recipe.levels if t in factors and name in (t, factors[t].column)]
            for text in coded:
                if (place := recipe.levels[text].place(value)) < 0:
                    levels = listing(recipe.levels[text])
                    raise DsubError(f'"{name}" has no level {value!r}. Its levels are {levels}.')
                fixed[text] = np.full(len(rows), place, np.int32)
            if name in self._parts:
                rows = _with_column(rows, part_key(self._parts[name]), _constant(value, len(rows)))
                codes = recipe.codes(rows)
            elif name in columns_of(e for e in recipe.model.expressions() if e.text not in coded):
                if recipe.model.kind(name) == "time":
                    value = moment_of(name, value, in_usual_zone(rows.columns[name]).type)
                rows = _with_column(rows, name, _constant(value, len(rows)))
                codes = recipe.codes(rows)
        return rows, {**codes, **fixed}

    def _offset_of(self, rows: Rows, codes: Mapping[str, Ints]) -> Floats:
        """With the random effects, which are held at their estimates."""
        offset = self._recipe.offset(rows)
        return offset + self._random.at(self._recipe, rows, codes)[0] if self._random else offset

    def _mean_at(self, name: str, value: Any) -> Floats:
        rows, codes = self._with(self._rows, self._codes, {name: value})
        design = self._recipe.design(rows, codes)
        eta = predictors(design, self._coefficients, self._offset_of(rows, codes))
        means = _means(self._family, np.atleast_2d(eta))
        return np.dstack([self._total(means.values), self._totals(design, means.first)])

    def _slope(self, name: str) -> Floats:
        """Σ μ′ dᵀβ and its gradient Σ μ″ (dᵀβ) x + μ′ d, where d is x's derivative in the variable.

        μ′ and μ″ are the mean's derivatives in the linear predictor xᵀβ.
        """
        recipe, design, means = self._recipe, self._design, self._means
        uses = [factor for factor, columns in self._factors if name in columns]
        roles = recipe.model.roles
        shifts = name in columns_of(roles[role] for role in ("offset", "exposure") if role in roles)
        slopes = (effect.variable for effect in recipe.model.formula.effects if self._random)
        shifts |= name in columns_of(filter(None, slopes))
        if len(uses) == 1 and name in recipe.plain_columns and not shifts:
            place = np.argsort(recipe.places)[recipe.names.index(uses[0].text)]
            return self._plain_slope(int(place))
        change, shift = self._derivative_in(name)
        rates = np.atleast_2d(change.times(self._coefficients) + shift)
        gradient = self._totals(design, means.second(rates)) + self._totals(change, means.first)
        return np.dstack([self._total((means.first * rates).sum(axis=1)), gradient])

    def _plain_slope(self, place: int) -> Floats:
        """For a variable that is just the design's column `place`, so that dᵀβ is a constant."""
        design, means = self._design, self._means
        rates = self._coefficients[place :: design.width]
        size = rates[np.abs(rates).argmax()] or 1.0
        if self._plain[0] != (direction := (rates / size).tolist()):
            second = self._totals(design, means.second(np.array(direction)[:, None]))
            self._plain = direction, self._total(means.first), second
        _, first, second = self._plain
        gradient = size * second
        gradient[:, :, place :: design.width] += first
        return np.dstack([first @ rates, gradient])

    def _derivative_in(self, name: str) -> tuple[Design, Floats]:
        """The derivatives of the design and of the offset, with the parts of dates held still.

        It takes two steps inwards, since a spline ends at the table's least and greatest values.
        """
        recipe, rows = self._recipe, self._rows
        scope = recipe.model.scope(rows.columns, len(rows), {})
        for text, part in self._parts.items():
            rows = _with_column(rows, part_key(part), scope.array(Expression(text, part)))
        name = part_key(self._parts[name]) if name in self._parts else name
        x = as_floats(recipe.model.scope(rows.columns, len(rows), {}).values(name))
        spread = float(np.nanstd(x)) or np.inf
        sizes = np.where(x == 0, spread if spread < np.inf else 1.0, np.minimum(np.abs(x), spread))
        steps = _STEP * np.where(x > np.nanmean(x), -sizes, sizes)

        def designs(steps: Floats) -> tuple[list[Design], list[Floats]]:
            moved = [_with_column(rows, name, pa.array(x + k * steps)) for k in (1, 2)]
            stepped = [self._design, *(recipe.design(each, self._codes) for each in moved)]
            return stepped, [self._offset_of(each, self._codes) for each in moved]

        try:
            three, (near, far) = designs(steps)
        except DsubError:  # every row is at the greatest value
            three, (near, far) = designs(steps := -steps)
        dense = [_rate(a, b, c, steps) for a, b, c in zip(*(d.dense for d in three), strict=True)]
        values = [_rate(a, b, c, steps) for a, b, c in zip(*(d.values for d in three), strict=True)]
        shift = _rate(self._offset, near, far, steps)
        return replace(self._design, dense=dense, values=values), shift

    def _total(self, values: Floats) -> Floats:
        """From (..., rows) values to their (groups, ...) sums."""
        values = values if self._weights is None else self._weights * values
        totals = totals_by(self._groups, self._count, values.reshape(-1, values.shape[-1]))
        return totals.reshape(self._count, *values.shape[:-1])

    def _totals(self, design: Design, factors: Floats) -> Floats:
        """(groups, means, terms) Σ factor · x, for (means, predictors, rows) factors."""
        shape = self._count, len(factors), -1
        factors = factors if self._weights is None else self._weights * factors
        factors = factors.reshape(-1, design.size)
        if self._count == 1:
            by_level = replace(design, dense=[]).total(factors, np.empty(0))
            return np.column_stack([*(factors @ x for x in design.dense), by_level]).reshape(shape)
        dense = [totals_by(self._groups, self._count, factors * x) for x in design.dense]
        width = design.sparse_width + 1
        sparse = np.zeros((self._count * width, len(factors)))
        for slots, values in zip(design.slots, design.values, strict=True):
            sparse += totals_by(self._groups * width + slots, len(sparse), factors * values)
        by_level = sparse.reshape(self._count, width, -1)[:, :-1].swapaxes(1, 2)
        return np.dstack([*dense, by_level]).reshape(shape)


def _rate(here: Floats, near: Floats, far: Floats, steps: Floats) -> Floats:
    """A derivative from the values at 0, 1 and 2 steps, which is exact for a quadratic.

    A jump, as of `I(age > 65)`, has no part in a slope.
    """
    first, second = near - here, far - near
    is_smooth = np.abs(first - second) <= 0.9 * np.maximum(np.abs(first), np.abs(second))
    lesser = np.where(np.abs(first) < np.abs(second), first, second)
    return np.asarray(
        np.nan_to_num(np.where(is_smooth, 1.5 * first - 0.5 * second, lesser) / steps)
    )


def _with_column(rows: Rows, name: str, column: pa.Array) -> Rows:
    columns = {**rows.columns, name: column}
    return replace(rows, columns=columns, finite=rows.finite - {name}, computed=None)


def moment_of(name: str, value: Any, stored: pa.DataType) -> pa.Scalar:
    """A number counts days, as in the fit. A time without a zone is on its column's own clock."""
    zone = getattr(stored, "tz", None)
    try:
        if isinstance(value, Real):
            moment = pd.Timestamp(float(value), unit="D", tz="UTC")
        elif (moment := pd.Timestamp(value)).tz is None:
            moment = moment.tz_localize(zone)
        return pa.scalar(moment).cast(pa.timestamp("us", zone), safe=False)
    except (ValueError, TypeError, OverflowError, pa.ArrowException):
        raise DsubError(
            f'at gives "{name}" the value {value!r}, which is no date. Write it as "2026-01-31".'
        ) from None


def _constant(value: Any, size: int) -> pa.Array:
    return normalise(pa.repeat(value.item() if isinstance(value, np.generic) else value, size))
