"""Recipes that follow from others: a first stage's, and one with the columns of several."""

from __future__ import annotations

import keyword
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from dsub.formula.expressions.expression import Expression
from dsub.formula.model import Model
from dsub.formula.parsing.bar import parts_of
from dsub.formula.parsing.terms import Term, as_written
from dsub.formula.products import CodedFactor
from dsub.formula.recipe import PREDICTING, Recipe


def first_stage(recipe: Recipe, name: str) -> Recipe:
    """The regression of the column of this name on the exogenous terms and the instruments."""
    model, formula = recipe.model, recipe.model.formula
    specification, schema = model.specification, model.schema

    def spelt(factor: Expression) -> str:
        is_name = factor.text == factor.column or factor.text in specification.columns
        is_plain = factor.text.isidentifier() and not keyword.iskeyword(factor.text)
        return f"`{factor.text}`" if is_name and not is_plain else factor.text

    if name in model.factors:
        response = spelt(model.factors[name])
    else:  # such as one level's indicator, which is no expression and so stands as a column
        column = name.replace("`", "")
        response, schema = f"`{column}`", replace(schema, kinds={**schema.kinds, column: "number"})
    exogenous = formula.terms[: len(formula.terms) - formula.endogenous]
    terms = [":".join(map(spelt, as_written(t))) for t in (*exogenous, *formula.instruments) if t]
    text = f"{response} ~ {' + '.join(['0'] * (() not in exogenous) + terms)}"
    if (absorbed := parts_of(specification.formula).absorbed) is not None:
        text += f" | {absorbed.strip()}"
    roles = {role: x for role, x in specification.roles.items() if role not in PREDICTING}
    stage = Model.resolve(replace(specification, formula=text, roles=roles), schema)
    return Recipe(stage, recipe.levels, recipe.states)


@dataclass(frozen=True)
class Joined(Recipe):
    """Each column that any of the parts has, under the same name, and the first part's response.

    It has no column for an intercept that is absorbed: see `Formula.absorbs_constant`.
    """

    parts: Sequence[Recipe] = ()
    #: Further columns.
    responses: Sequence[Expression] = ()

    @classmethod
    def of(cls, parts: Sequence[Recipe], responses: Sequence[Expression] = ()) -> Joined:
        model = parts[0].model
        terms: list[Term] = [term for part in parts for term in part.model.formula.terms]
        terms += [(response,) for response in responses]
        formula = replace(model.formula, terms=tuple(terms), endogenous=0, instruments=())
        return cls(
            replace(model, formula=formula).matched(model.schema),
            {text: levels for part in parts for text, levels in part.levels.items()},
            {key: state for part in parts for key, state in part.states.items()},
            parts[0].doubted,
            parts,
            responses,
        )

    @cached_property
    def products(self) -> list[list[CodedFactor]]:
        products = [product for part in self.parts for product in part.products]
        products += [[CodedFactor(x.text, [x.text])] for x in self.responses]
        unique = {tuple((piece.text, *piece.names) for piece in p): p for p in products}
        return [p for p in unique.values() if p or not self.model.formula.absorbs_constant]
