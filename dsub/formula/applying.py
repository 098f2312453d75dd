"""A fit's recipe on another table: a recipe and a schema go in, and the recipe for it comes out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dsub.data.table import Schema
from dsub.errors import DsubError
from dsub.formula.expressions.expression import Expression
from dsub.formula.factors.contrasts import Coding
from dsub.formula.model import columns_of, orders_of, roles_of
from dsub.formula.recipe import PREDICTING, Recipe
from dsub.formula.rows import WEIGHTING
from dsub.model_options import options_of


def asked_roles(by: Any, where: Any) -> dict[str, str]:
    """The roles for a `by` and a `where` as a user gave them."""
    ways: Sequence[str] = options_of("fit_many")["by"].checked(by) or ()
    roles = {f"by {k + 1}" if k else "by": text for k, text in enumerate(dict.fromkeys(ways))}
    where = options_of("fit")["where"].checked(where)
    return roles if where is None else {**roles, "where": where}


def applied(
    recipe: Recipe,
    schema: Schema,
    asked: Mapping[str, str],
    *,
    with_response: bool = False,
    with_counts: bool = False,
) -> Recipe:
    """The recipe with the `asked` roles in place of the fit's own filter, groups and clusters.

    Unless it is asked for them, the table needs no response and no weights. `with_counts` keeps
    the frequency weights, where the table has them.
    """
    model = recipe.model
    kept = [*PREDICTING, *(*WEIGHTING, "start", "stop") * with_response]
    kept += [role for role in model.roles if role.startswith("strata")]
    counts = model.roles.get("freq_weights")
    if with_counts and counts is not None and set(counts.columns) <= schema.kinds.keys():
        kept.append("freq_weights")
    roles = {role: expression for role, expression in model.roles.items() if role in kept}
    roles |= roles_of(replace(model.specification, roles=asked), schema)

    def as_codes(expression: Expression) -> Expression:
        """A factor's codes stay codes, even where the new table takes them for numbers."""
        is_text = any(isinstance(x, str) for x in recipe.levels.get(expression.text, ()))
        coding = Coding() if expression.column and is_text else None
        return replace(expression, coding=expression.coding or coding)

    terms = tuple(tuple(map(as_codes, term)) for term in model.formula.terms)
    response = model.formula.response if with_response else None
    formula = replace(
        model.formula, response=response and as_codes(response), terms=terms, instruments=()
    )
    codes = (e for e in model.modelled() if e.column and e.text in recipe.levels)
    texts = [e for e in codes if any(isinstance(x, str) for x in recipe.levels[e.text])]
    new = replace(model, formula=formula, roles=roles).matched(schema.as_written(columns_of(texts)))
    for role, expression in roles.items():
        if expression.depth and (
            role == "where" or any(k not in recipe.states for k, *_ in expression.transforms())
        ):
            raise DsubError(
                f'"{expression.text}" would have to learn from the table. Group by a term of the '
                "formula, or by bands such as cut(age, [25, 40])."
            )
    new = replace(new, orders={**orders_of(new), **model.orders})
    for name in columns_of(e for e in new.expressions() if e.text not in recipe.levels):
        before, now = model.kind(name) if name in model.sources else new.kind(name), new.kind(name)
        if before != now and {before, now} <= {"number", "time", "duration"}:
            raise DsubError(
                f'column "{name}" was a {before} in the fit, but is a {now} here. Convert it.'
            )
    return replace(recipe, model=new)
