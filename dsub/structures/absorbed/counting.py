"""The limit on levels × terms, and a light pass that checks it before its cost is paid."""

from __future__ import annotations

from dataclasses import dataclass

from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.errors import DsubError
from dsub.formula.factors.numbering import Numbering, keys_of, labels_of
from dsub.formula.model import columns_of
from dsub.formula.recipe import Recipe
from dsub.formula.rows import filtered
from dsub.structures.absorbed import limits


def require_room(recipe: Recipe, levels: int) -> None:
    if levels * (len(recipe.names) + 1) > limits.MOST_SUMS:
        raise DsubError(
            f"{levels:,} levels or more, with {len(recipe.names):,} terms, need over "
            f"{limits.MOST_SUMS:,} sums in memory, which is the limit.\n"
            "Move factors from before the bar to after it."
        )


@dataclass(frozen=True)
class LevelLimit(Pass[list[Numbering]]):
    """It reads the absorbed factors alone, and raises as soon as they have too many levels."""

    recipe: Recipe

    @property
    def _columns(self) -> list[str]:
        return list(columns_of(x for factor in self.recipe.model.formula.absorbed for x in factor))

    @property
    def request(self) -> Request:
        return self.recipe.model.request(self._columns)

    def start(self) -> list[Numbering]:
        return [Numbering() for _ in self.recipe.model.formula.absorbed]

    def add(self, summary: list[Numbering], batch: Batch) -> list[Numbering]:
        rows, _ = filtered(batch, self.recipe.model).complete(
            self._columns, optional=self.recipe.model.optional
        )
        scope = self.recipe.model.scope(rows.columns, len(rows), {})
        for numbering, factor in zip(summary, self.recipe.model.formula.absorbed, strict=True):
            numbering.add(keys_of(labels_of(scope, factor)))
        require_room(self.recipe, sum(numbering.count for numbering in summary))
        return summary

    def merge(self, first: list[Numbering], second: list[Numbering]) -> list[Numbering]:
        both = [numbering.copy() for numbering in first]
        for numbering, other in zip(both, second, strict=True):
            numbering.add(other.keys())
        require_room(self.recipe, sum(numbering.count for numbering in both))
        return both
