"""A small table is kept whole and fitted exactly, with no pilot, no draw and no compiler."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from dsub.core import tuning
from dsub.core.problem import Problem
from dsub.data.columns import concatenated, decoded, normalise
from dsub.data.table import Batch, Part, Request
from dsub.engine.passes import GLIMPSED_PARTS, Extent, Pass
from dsub.families.glm import Glm
from dsub.formula.block import Block
from dsub.formula.rows import Rows, Tally, usable
from dsub.formula.survey import Findings, Survey
from dsub.sampling.reservoir import Subsample, row_of_table


@dataclass(frozen=True)
class AllRows:
    #: Those of each batch, with their places in the table.
    rows: tuple[Rows, ...] = ()
    tally: Tally = field(default_factory=Tally)
    levels: Findings = field(default_factory=Findings)
    #: If so, it holds nothing else.
    is_too_long: bool = False

    def subsample(self) -> Subsample:
        columns = self.rows[0].columns
        if len(self.rows) > 1:  # each may have a dictionary of its own
            each = [{name: decoded(x) for name, x in rows.columns.items()} for rows in self.rows]
            table = concatenated(list(map(pa.table, each)))
            columns = {name: normalise(table[name]) for name in table.column_names}
        index = np.concatenate([rows.index for rows in self.rows])
        rows, ones = Rows(columns, index, row_of_table), np.ones(len(index))
        return Subsample(rows, np.zeros(len(index), np.int32), ones, ones)


@dataclass(frozen=True)
class Whole(Pass[AllRows]):
    """It gives up unless each part knows its length, and all together are short."""

    problem: Problem
    most_rows: int

    @classmethod
    def of(cls, problem: Problem, most_rows: int) -> Whole | None:
        """None if the user has chosen sizes, or if a glimpse would not visit every part."""
        settings, cells = problem.settings, problem.recipe.cells_per_row
        is_visited = problem.parts <= GLIMPSED_PARTS and not problem.recipe.model.schema.is_dealt
        if settings.n or settings.pilot or not is_visited:
            return None
        # Other losses take far longer for each row in memory than for each that is scanned.
        if not isinstance(settings.family, Glm):
            return None
        return cls(problem, min(most_rows, tuning.WHOLE_NUMBERS // cells))

    @property
    def extent(self) -> Extent:
        return "glimpse"

    @property
    def request(self) -> Request:
        return self.problem.recipe.model.request()

    def start(self) -> AllRows:
        return AllRows()

    def run(self, part: Part) -> AllRows:
        length = part.length(self.request)
        if length is None or length > self.most_rows * min(1, 2 / self.problem.parts):
            return AllRows(is_too_long=True)
        return super().run(part)

    def add(self, summary: AllRows, batch: Batch) -> AllRows:
        recipe = self.problem.recipe
        block = Block(recipe, *usable(batch, recipe.model), allow_new=True)
        # All the numbers are made, so that a bad value is refused here, where its place is known.
        block.observations(self.problem.settings.family)
        rows = Rows(block.rows.columns, block.rows.index, row_of_table)
        levels = Survey.recounting(recipe).levels_in(block.rows)
        return self.merge(summary, AllRows((rows,) * bool(len(rows)), block.tally, levels))

    def merge(self, first: AllRows, second: AllRows) -> AllRows:
        tally = first.tally.merge(second.tally)
        if first.is_too_long or second.is_too_long or tally.read > self.most_rows:
            return AllRows(is_too_long=True)
        later = (Rows(x.columns, x.index + first.tally.read, x.locate) for x in second.rows)
        levels = Survey.recounting(self.problem.recipe).merge(first.levels, second.levels)
        return AllRows((*first.rows, *later), tally, levels)
