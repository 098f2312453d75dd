"""The levels that a table has and its labelled rows lack.

An assisted fit predicts every row of the table, so its model needs a term for each such level.
No label bears on those terms, and they are reported as not estimable.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.formula.block import Block
from dsub.formula.factors.levels import Levels, ordered
from dsub.formula.recipe import Recipe
from dsub.formula.survey import Findings, Survey
from dsub.sampling.draw import Draw


@dataclass(frozen=True)
class TableLevels(Pass[Findings]):
    """Counts the levels in the rows that the recipe can use. It shares the scan of its `draw`."""

    #: On the table, with no response.
    recipe: Recipe

    @cached_property
    def _survey(self) -> Survey:
        return Survey.recounting(self.recipe)

    @cached_property
    def _without_levels(self) -> Recipe:
        return replace(self.recipe, levels={})

    def draw(self, size: int, seed: int) -> Draw:
        """A uniform sample of those rows, whatever their levels."""
        return Draw(self._without_levels, size, seed, "table")

    @property
    def request(self) -> Request:
        return self.recipe.model.request()

    def start(self) -> Findings:
        return Findings()

    def add(self, summary: Findings, batch: Batch) -> Findings:
        rows = Block.of(batch, self._without_levels).rows
        return self.merge(summary, self._survey.levels_in(rows))

    def merge(self, first: Findings, second: Findings) -> Findings:
        return self._survey.merge(first, second)

    def added_to(self, recipe: Recipe, findings: Findings) -> Recipe:
        """The new levels come last, so that the reference is one that has labels."""
        levels, model = dict(recipe.levels), self.recipe.model
        for text, counts in findings.counts.items():
            factor = model.factors[text]
            if not (factor.coding and factor.coding.levels):
                new = [level for level in counts if levels[text].place(level) < 0]
                levels[text] = Levels(
                    [*levels[text], *ordered(new, None, model.is_textual(factor))]
                )
        return replace(recipe, levels=levels)
