"""`dsub.fit(..., assist=...)`, for a table whose response is missing on all but a random sample."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow.compute as pc

from dsub.assisted.assistance import SAMPLE_ROWS, Assistance, carried_columns
from dsub.assisted.features import Columns
from dsub.assisted.precision import heavy_tails
from dsub.assisted.table_levels import TableLevels
from dsub.core.problem import Method, Problem, Settings
from dsub.data.columns import decoded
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
# Two random samples' shares of missing values differ by fewer standard errors than this.
_MOST_DEVIATIONS = 5


class PartlyLabelled(Method):
    name = "uniform"

    def reads(self, settings: Settings) -> Reads:
        """A table that turns out to have every label gets the default method."""
        return Reads(scans=3 + settings.max_passes)

    def begin(self, problem: Problem) -> Chain[Fit]:
        model, seed = problem.recipe.model, problem.settings.seed
        names, listed = model.helping(), model.listed(model.specification.assist)
        # The fit's own recipe carries no helping column, since it predicts without them.
        bare = replace(model, specification=replace(model.specification, assist=False), carried=())
        recipe = replace(problem.recipe, model=bare.matched(model.schema))
        problem = replace(problem, recipe=recipe)
        table = applied(recipe, model.schema, model.specification.roles)
        names = list(dict.fromkeys([*(table.model.sources[n] for n in table.model.used), *names]))
        table, labels = (replace(own, model=own.model.carrying(names)) for own in (table, recipe))
        levels = TableLevels(table)
        passes = levels.draw(SAMPLE_ROWS, seed), Draw(labels, MOST_LABELS, seed, "labels"), levels
        return Step(Together(passes), partial(self._after_draws, problem, names, listed, *passes))

    def _after_draws(
        self,
        problem: Problem,
        names: list[str],
        listed: list[str],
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
        unlike = _known_by_labelling(columns, carried_columns(recipe, uniform), tally.used)
        names = [name for name in names if name not in unlike]
        warnings += [
            f'"{name}" does not assist: whether it has a value goes with whether the response has.'
            for name in listed
            if name in unlike
        ]
        if size < count:
            warnings.append(f"only a random {size:,} of the {count:,} labelled rows were used.")
        return Assistance(
            replace(problem, recipe=levels.added_to(problem.recipe, summaries[2])),
            self.name,
            replace(labelled, rows=rows, probabilities=shares, weights=1 / shares),
            {name: columns[name] for name in names},
            [name for name in listed if name in names],
            recipe,
            warnings,
        ).begin(uniform, tally)


def _known_by_labelling(labelled: Columns, uniform: Columns, rows: int) -> set[str]:
    """The columns that have values far more often, or less, in the labelled rows than in all.

    Such is a second label. It would predict well where there is a label, and not elsewhere, so the
    labelled rows would misjudge what the table's predictions miss.
    """
    unlike = set()
    for name, column in uniform.items():
        both = labelled[name], column
        gaps = [np.mean(np.asarray(pc.is_null(decoded(x), nan_is_null=True))) for x in both]
        variance = np.mean(gaps) * (1 - np.mean(gaps)) * sum(1 / len(x) - 1 / rows for x in both)
        if abs(gaps[0] - gaps[1]) > _MOST_DEVIATIONS * np.sqrt(variance):
            unlike.add(name)
    return unlike


def _tails(recipe: Recipe, sample: Block, labelled: int) -> list[str]:
    x = sample.design.dense_matrix()
    furthest = np.abs(x - x.mean(axis=0)).max(axis=0) / (x.std(axis=0) + 1e-300)
    return heavy_tails([recipe.names[k] for k in recipe.places[: x.shape[1]]], furthest, labelled)
