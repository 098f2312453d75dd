"""`dsub.fit(..., assist=...)`, for a table whose response is missing on all but a random sample."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow.compute as pc

from dsub.assisted.assistance import Assistance
from dsub.assisted.features import Columns, table_columns
from dsub.assisted.precision import heavy_tails
from dsub.assisted.table_sample import sampled_table
from dsub.core.problem import Method, Problem, Settings
from dsub.data.columns import decoded
from dsub.engine.steps import Chain, Reads, Step, followed, jointly
from dsub.errors import DsubError, plural
from dsub.formula.applying import applied
from dsub.formula.block import Block
from dsub.results.fit import Fit
from dsub.sampling.draw import Draw, DrawSummary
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
        # The recipe of the result carries no helping column, since it predicts without them.
        bare = replace(model, specification=replace(model.specification, assist=False), carried=())
        recipe = replace(problem.recipe, model=bare.matched(model.schema))
        problem = replace(problem, recipe=recipe)
        table = applied(recipe, model.schema, model.specification.roles)
        names = list(dict.fromkeys([*(table.model.sources[n] for n in table.model.used), *names]))
        table, labels = (
            replace(each, model=each.model.carrying(names)) for each in (table, recipe)
        )
        draw = Draw(labels, MOST_LABELS, seed, "labels")
        both = jointly(sampled_table(table, seed), Step(draw, DrawSummary.thinned))
        return followed(both, partial(self._after_draws, problem, names, listed, draw))

    def _after_draws(
        self, problem: Problem, names: list[str], listed: list[str], draw: Draw, results: list[Any]
    ) -> Chain[Fit]:
        (table, drawn), count = results, results[1].tally.used
        if count == table.tally.used:
            warning = "every row has its response, so assist= (--assist) has nothing to add."
            settings = replace(problem.settings, warnings=(*problem.settings.warnings, warning))
            return Auto().begin(replace(problem, settings=settings))
        if count <= len(problem.names):
            raise DsubError(
                f"{plural(count, 'labelled row')} cannot determine "
                f"{plural(len(problem.names), 'term')} and their errors. Label more rows."
            )
        labelled = draw.finish(drawn)
        columns, size = table_columns(Block(draw.recipe, labelled.rows)), len(labelled.rows)
        unlike = _known_by_labelling(columns, table_columns(table), table.tally.used)
        warnings = _tails(table, size) + [
            f'"{name}" does not assist: whether it has a value goes with whether the response has.'
            for name in listed
            if name in unlike
        ]
        if size < count:
            warnings.append(f"only a random {size:,} of the {count:,} labelled rows were used.")
        modelled = {name: labelled.rows.columns[name] for name in problem.recipe.model.used}
        rows, shares = (
            replace(labelled.rows, columns=modelled),
            np.full(size, size / table.tally.used),
        )
        labelled = replace(labelled, rows=rows, probabilities=shares, weights=1 / shares)
        columns = {name: columns[name] for name in names if name not in unlike}
        listed = [name for name in listed if name in columns]
        return Assistance(problem, self.name, labelled, columns, listed, table, warnings).begin()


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


def _tails(table: Block, labelled: int) -> list[str]:
    x, recipe = table.design.dense_matrix(), table.recipe
    furthest = np.abs(x - x.mean(axis=0)).max(axis=0) / (x.std(axis=0) + 1e-300)
    return heavy_tails([recipe.names[k] for k in recipe.places[: x.shape[1]]], furthest, labelled)
