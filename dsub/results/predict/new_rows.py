"""Rows that differ from a fit's own: they lack a column, or have no finite value of a term."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dsub.errors import DsubError, suggest
from dsub.formula.expressions.expression import Expression
from dsub.formula.model import columns_of
from dsub.formula.parsing import naming
from dsub.formula.recipe import PREDICTING, Recipe
from dsub.formula.rows import Rows
from dsub.results.predict.counterfactuals import moment_of


def with_values(recipe: Recipe, at: Any) -> Recipe:
    """The recipe with constants in place of some columns, which a table then need not have."""
    if at is None:
        return recipe
    if not isinstance(at, Mapping):
        raise DsubError('at must map columns to values, as {"years": 1} does.')
    model, constants = recipe.model, {}
    roles = {role: x for role, x in model.roles.items() if role in PREDICTING or x in model.strata}
    slopes = filter(None, (each.variable for each in model.formula.effects))
    known = columns_of([*model.factors.values(), *model.absorbed, *slopes, *roles.values()])
    for name, value in at.items():
        if name not in known:
            raise DsubError(
                f'at names "{name}", which no prediction rests on.{suggest(str(name), known)}'
            )
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise DsubError(f'at must give "{name}" one value, not {value!r}.')
        value = value.item() if isinstance(value, np.number | np.bool_) else value
        if model.kind(name) == "time":
            value = moment_of(name, value, pa.timestamp("us"))
        # As fillna(value, value), since that makes a column of it.
        constant = ast.Call(ast.Name("fillna"), [ast.Constant(value)] * 2, [])
        constants[name] = Expression(name, constant)
    roles = {role: naming.written_out(each, constants) for role, each in roles.items()}
    formula = naming.in_formula(model.formula, constants)
    return replace(recipe, model=replace(model, formula=formula, roles={**model.roles, **roles}))


def with_finite_terms(recipe: Recipe, rows: Rows) -> Rows:
    """Without the rows that have a term like log(0), no exposure, or a value beyond a spline."""
    model = recipe.model

    def values(expression: Expression) -> Any:
        return np.array(model.scope(rows.columns, len(rows), recipe.states).numbers(expression))

    numbers = [factor for text, factor in model.factors.items() if text not in recipe.levels]
    for key, transform, argument in (each for factor in numbers for each in factor.transforms()):
        if len(rows) and getattr(transform, "extrapolation", None) == "raise":
            x, state = values(argument)[0], recipe.states[key]
            rows = rows.where((x >= state["lower_bound"]) & (x <= state["upper_bound"]))
    for expression in [*numbers, *filter(None, map(model.roles.get, PREDICTING))]:
        if len(rows):
            is_good = np.isfinite(x := values(expression)).all(axis=0)
            rows = rows.where(
                is_good & (x[0] > 0) if expression is model.roles.get("exposure") else is_good
            )
    return rows
