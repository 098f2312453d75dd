"""`dsub.fit(..., assist=...)`, for a table whose response is missing on all but a random sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsub.assisted.assistance import SAMPLE_ROWS, Assistance, carried_columns
from dsub.assisted.features import helping_columns
from dsub.assisted.precision import heavy_tails
from dsub.assisted.table_levels import TableLevels
from dsub.core.problem import Method, Problem, Settings
from dsub.engine.sharing import Together
from dsub.engine.steps import Chain, Reads, Step
from dsub.errors import DsubError, plural
from dsub.formula.applying import applied
from dsub.formula.block import Block
from dsub.formula.recipe import Recipe
from dsub.results.fit import Fit
from dsub.sampling.draw import Draw
from dsub.structures.dense.plan import Auto

#: Of more labelled rows, a random sample is used.
MOST_LABELS = 200_000


@dataclass(frozen=True)
class PartlyLabelled(Method):
    assist: bool | Sequence[str]

    name = "uniform"

    def reads(self, settings: Settings) -> Reads:
        """A table that turns out to have every label gets the default method."""
        return Reads(scans=3 + settings.max_passes)

    def begin(self, problem: Problem) -> Chain[Fit]:
        recipe, model, seed = problem.recipe, problem.recipe.model, problem.settings.seed
        assert model.formula.response is not None
        responses = [model.sources[name] for name in model.formula.response.columns]
        names = helping_columns(model, self.assist, responses)
        where = {role: text for role, text in model.specification.roles.items() if role == "where"}
        table = applied(recipe, model.schema, where)
        names = list(dict.fromkeys([*(table.model.sources[n] for n in table.model.used), *names]))
        table, labels = (replace(own, model=own.model.carrying(names)) for own in (table, recipe))
        levels = TableLevels(table)
        passes = levels.draw(SAMPLE_ROWS, seed), Draw(labels, MOST_LABELS, seed, "labels"), levels
        return Step(Together(passes), partial(self._after_draws, problem, names, *passes))

    def _after_draws(
        self,
        problem: Problem,
        names: list[str],
        table: Draw,
        labels: Draw,
        levels: TableLevels,
        summaries: list[Any],
    ) -> Chain[Fit]:
        tally, count = summaries[0].tally, summaries[1].tally.used
        if count == tally.used:
            warning = "every row has its response, so assist= (--assist) has nothing to add."
            settings = replace(problem.settings, warnings=(*problem.settings.warnings, warning))
            return Auto().begin(replace(problem, settings=settings))
        if count <= len(problem.names):
            raise DsubError(
                f"{plural(count, 'labelled row')} cannot determine "
                f"{plural(len(problem.names), 'term')} and their errors. Label more rows."
            )
        uniform, labelled = table.finish(summaries[0]).rows, labels.finish(summaries[1])
        size = len(labelled.rows)
        shares = np.full(size, size / tally.used)
        columns = carried_columns(labels.recipe, labelled.rows)
        own = {name: labelled.rows.columns[name] for name in problem.recipe.model.used}
        rows = replace(labelled.rows, columns=own)
        recipe = levels.added_to(levels.recipe, summaries[2])
        warnings = _tails(recipe, Block(recipe, uniform), size)
        if size < count:
            warnings.append(f"only a random {size:,} of the {count:,} labelled rows were used.")
        return Assistance(
            replace(problem, recipe=levels.added_to(problem.recipe, summaries[2])),
            self.name,
            replace(labelled, rows=rows, probabilities=shares, weights=1 / shares),
            {name: columns[name] for name in names},
            ()
            if isinstance(self.assist, bool)
            else [*map(table.recipe.model.schema.find, self.assist)],
            recipe,
            warnings,
        ).begin(uniform, tally)


def _tails(recipe: Recipe, sample: Block, labelled: int) -> list[str]:
    x = sample.design.dense_matrix()
    furthest = np.abs(x - x.mean(axis=0)).max(axis=0) / (x.std(axis=0) + 1e-300)
    return heavy_tails([recipe.names[k] for k in recipe.places[: x.shape[1]]], furthest, labelled)
