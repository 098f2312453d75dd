"""The coefficients at which rows are chosen for a model that is not linear.

The user's numbers or a labelled pilot go in, and a coefficient for each term comes out.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats
from dsub.core.problem import Settings
from dsub.data.columns import decoded
from dsub.data.options import Csv
from dsub.errors import DsubError, listing, plural, suggest
from dsub.formula.model import Model
from dsub.formula.recipe import Recipe
from dsub.formula.rows import usable
from dsub.selection.labels.labelled_fit import problem_on, respelt, without_filter
from dsub.selection.labels.matching import Source
from dsub.selection.labels.weighted import guess, rows_of
from dsub.selection.passes.fetch import joined

# More labelled rows than this would not improve a guess.
_ENOUGH_ROWS = 100_000


@dataclass(frozen=True)
class GivenGuess:
    """Coefficients that the user gave."""

    values: tuple[float, ...]
    #: The term of each; None for every term, in the formula's order.
    terms: tuple[str, ...] | None

    @classmethod
    def of(cls, given: Any) -> GivenGuess:
        if hasattr(given, "params"):
            given = given.params.fillna(0.0)
        terms = tuple(map(str, given.keys())) if hasattr(given, "keys") else None
        try:
            values = np.array(list(given.values()) if isinstance(given, Mapping) else given, float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.ndim != 1 or not np.isfinite(values).all():
            raise DsubError(
                "coefficients must be a fit, or finite numbers: one for each term, or by name as "
                f'in {{"Intercept": -2, "age": 0.05}}. It is {given!r}.'
            )
        return cls(tuple(values.tolist()), terms)

    def for_recipe(self, recipe: Recipe) -> Floats:
        """In the design's order. A term that is not named gets 0."""
        names = recipe.names
        if self.terms is None and len(self.values) != len(names):
            raise DsubError(
                f"{plural(len(self.values), 'coefficient')} cannot serve for the model's "
                f"{plural(len(names), 'term')}: {listing(names, 20)}. Give one for each."
            )
        named = dict(zip(self.terms or names, self.values, strict=False))
        for term in named.keys() - set(names):
            raise DsubError(
                f'a coefficient is given for "{term}", which is no term of the model.'
                f"{suggest(term, names)}\nIts terms are {listing(names, 20)}."
            )
        return np.array([named.get(name, 0.0) for name in names])[recipe.places]


@dataclass(frozen=True)
class PilotGuess:
    """Rows that have a response."""

    #: As `dsub.fit` takes it.
    data: Any
    csv: Csv | None
    storage_options: Mapping[str, Any] | None
    response: str
    settings: Settings
    cautious: bool = False

    def for_recipe(self, recipe: Recipe) -> Floats:
        specification = recipe.model.specification
        # Without the filter, which may be what sets the unlabelled rows apart.
        formula, roles = f"{self.response} {specification.formula}", specification.roles
        specification = replace(specification, formula=formula, roles=without_filter(roles))
        data = (
            respelt(self.data, recipe.model.used) if isinstance(self.data, pa.Table) else self.data
        )
        source = Source.of(data, self.csv, self.storage_options)
        model = Model.resolve(specification, source.schema)
        request, pieces = model.request(), []
        for batch in source.batches(request):
            rows, _ = usable(batch, model)
            pieces.append(pa.table({name: decoded(c) for name, c in rows.columns.items()}))
            if sum(map(len, pieces)) >= _ENOUGH_ROWS:
                break
        if not sum(map(len, pieces)):
            raise DsubError(
                f'no row of the pilot has "{self.response}" and every covariate. Label some.'
            )
        known = joined(pieces)
        problem = problem_on(known, specification, self.settings, recipe.levels, recipe.states)
        values = guess(
            problem, rows_of(problem.recipe, known, np.arange(len(known))), self.cautious
        )
        # By name, since "." may meet the pilot's columns in another order.
        terms = tuple(problem.recipe.names[place] for place in problem.recipe.places)
        return GivenGuess(tuple(values), terms).for_recipe(recipe)


Guess = GivenGuess | PilotGuess | None
