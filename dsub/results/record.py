"""All that a fit knows, as plain values."""

from __future__ import annotations

from dataclasses import dataclass

from dsub.arrays import Bools, Floats
from dsub.families.base import Family
from dsub.formula.levels import Level
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally


@dataclass(frozen=True)
class Record:
    """Arrays are in the order of `recipe.names`."""

    recipe: Recipe
    family: Family
    method: str
    robust: bool
    seed: int
    #: What predictions use: an aliased term holds 0, and a diverging one a value far out.
    coefficients: Floats
    estimable: Bools
    covariance: Floats
    subsampling_covariance: Floats
    rank: int
    deviance: float
    dispersion: float
    error_bound: float
    tally: Tally
    subsample_size: int
    effective_sample_size: float
    largest_weight: float
    passes: int
    converged: bool
    warnings: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        return self.recipe.names

    @property
    def event(self) -> Level | None:
        """What a binary response's event is; None for other families."""
        model = self.recipe.model
        if not self.family.binary or model.formula.response is None:
            return None
        response = model.formula.response
        if labels := self.recipe.levels.get(response.text):
            return labels[-1]
        column = model.sources.get(response.column or "")
        return 1 if column and model.schema.kinds[column] == "number" else True
