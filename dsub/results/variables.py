"""The short names by which margins and tests know a factor."""

from __future__ import annotations

from dsub.formula.expressions.expression import Expression, parse
from dsub.formula.model import columns_of
from dsub.formula.parsing.bar import split
from dsub.formula.recipe import Recipe


def short_names(recipe: Recipe, factor: Expression) -> list[str]:
    """What stands inside `C(...)`, and the one column of a factor such as `lump(brand, 50)`."""
    if factor.text not in recipe.levels:
        return []
    model, names = recipe.model, list[str]()
    columns = [factor.columns]
    if factor.text not in model.specification.columns and factor.text != factor.column:
        # Parsed again, since `factor` has any named column written out.
        written = parse(factor.text, model.specification.functions, factor=True)
        columns.insert(0, written.columns)
        if written.coding is not None:
            inside = factor.text[factor.text.index("(") + 1 : -1]
            names.append(written.column or split(inside, ",")[0].strip())
    # Beside `log(age)`, "age" is no name for `cut(age, [40])`.
    others = columns_of(other for other in model.factors.values() if other.text != factor.text)
    if set(others).isdisjoint(factor.columns):
        names += [each[0] for each in columns if len(each) == 1]
    return list(dict.fromkeys(names))
