"""A uniform sample of a table without its response, and the levels that its labelled rows lack.

An assisted fit predicts every row of the table, so its model needs a term for each such level.
No label bears on those terms, and they are reported as not estimable.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.engine.sharing import Together
from dsub.engine.steps import Step
from dsub.formula.block import Block
from dsub.formula.factors.levels import Levels, ordered
from dsub.formula.recipe import Recipe
from dsub.formula.survey import Findings, Survey
from dsub.sampling.draw import Draw

#: The size of the uniform sample. It gives the start, and the remainder of the table's sums.
SAMPLE_ROWS = 30_000


def sampled_table(recipe: Recipe, seed: int) -> Step[Block]:
    """The sample, with the whole table's tally, and a recipe that has all the table's levels."""
    draw = Draw(replace(recipe, levels={}), SAMPLE_ROWS, seed, "table")
    scan = Together([draw, _LevelCount(draw.recipe, Survey.recounting(recipe))])
    return Step(scan, partial(_with_all_levels, recipe, draw))


def _with_all_levels(recipe: Recipe, draw: Draw, summaries: list[Any]) -> Block:
    """The new levels come last, so that the reference is one that has labels."""
    (drawn, findings), levels, model = summaries, dict(recipe.levels), recipe.model
    for text, counts in findings.counts.items():
        factor = model.factors[text]
        if not (factor.coding and factor.coding.levels):
            new = [level for level in counts if levels[text].place(level) < 0]
            levels[text] = Levels([*levels[text], *ordered(new, None, model.is_textual(factor))])
    return Block(replace(recipe, levels=levels), draw.finish(drawn).rows, drawn.tally)


@dataclass(frozen=True)
class _LevelCount(Pass[Findings]):
    """Counts levels in the rows that the recipe can use, which are fewer than a survey takes."""

    recipe: Recipe
    survey: Survey

    @property
    def request(self) -> Request:
        return self.recipe.model.request()

    def start(self) -> Findings:
        return Findings()

    def add(self, summary: Findings, batch: Batch) -> Findings:
        return self.merge(summary, self.survey.levels_in(Block.of(batch, self.recipe).rows))

    def merge(self, first: Findings, second: Findings) -> Findings:
        return self.survey.merge(first, second)
