"""A random slope in a factor, as in "(arm | shop)", whose effects wait for the factor's levels."""

from __future__ import annotations

from dataclasses import replace

from dsub.errors import DsubError
from dsub.formula.parsing.bar import EffectTerm, RandomTerm
from dsub.formula.recipe import Recipe


def with_factor_slopes(recipe: Recipe) -> Recipe:
    """With a random effect for each column of a factor that stands as a random slope.

    As in lme4, the factor loses a level to its term's intercept, or to a factor before it.
    """
    formula, terms = recipe.model.formula, list[RandomTerm]()
    constants = {x.key for x in formula.effects if x.is_apart and not x.variable}
    for term in formula.random:
        effects = list[EffectTerm]()
        spanned = constants if term[0].is_apart else {x.key for x in term if not x.variable}
        for effect in term:
            if not (x := effect.variable) or x.text not in recipe.levels or effect.label:
                effects.append(effect)
                continue
            piece = recipe.piece(x, reduced=effect.key in spanned).densified()
            assert piece.matrix is not None
            columns = zip(piece.names, map(tuple, piece.matrix.T.tolist()), strict=True)
            effects += [replace(effect, label=name, by_level=at) for name, at in columns]
            spanned.add(effect.key)
        if not effects:
            raise DsubError(f'"{term[0].term}" has one level, and so no slope. Leave it out.')
        terms += [(each,) for each in effects] if term[0].is_apart else [tuple(effects)]
    if tuple(terms) == formula.random:
        return recipe
    model = replace(recipe.model, formula=replace(formula, random=tuple(terms)))
    return replace(recipe, model=model)
