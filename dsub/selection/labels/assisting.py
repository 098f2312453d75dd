"""A labelled selection and its table go in, and a lazy `Fit` comes out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed

from dsub.arrays import Ints
from dsub.assisted.assistance import SAMPLE_ROWS, Assistance
from dsub.assisted.features import Columns, features_of
from dsub.assisted.table_levels import TableLevels
from dsub.core.problem import Problem, Settings
from dsub.data.columns import normalise
from dsub.data.table import Schema, Table
from dsub.engine.choice import lazily
from dsub.engine.sharing import Together
from dsub.engine.steps import Chain, Program, Reads, Step, followed
from dsub.errors import DsubError
from dsub.families.kinds import Nonlinear
from dsub.formula.applying import applied
from dsub.formula.helping import helping_columns
from dsub.formula.model import Model, Specification
from dsub.formula.rows import Rows, Tally
from dsub.results.fit import Fit
from dsub.sampling.draw import Draw
from dsub.sampling.reservoir import Subsample
from dsub.selection.draws.wave_chances import chances_by_wave
from dsub.selection.labels.labelled_fit import carried_warnings, chosen_rows, fit_labelled
from dsub.selection.labels.weighted import answered, labelled, missing_labels
from dsub.selection.passes.fetch import fetched
from dsub.selection.passes.layout import TableLayout, as_before, changed, unchanged
from dsub.selection.record import SelectionRecord
from dsub.selection.selector import Guide

Assist = bool | Sequence[str]


def fit_with_table(
    record: SelectionRecord,
    specification: Specification,
    settings: Settings,
    table: Table,
    assist: Assist,
) -> Delayed:
    """It checks that the table is the one that the rows were chosen from."""
    if assist and record.probabilities is None:
        raise DsubError(
            f'method "{record.method}" is a design, whose rows are no random sample, so nothing '
            'can assist it. Choose with method "active", or leave out assist= (--assist).'
        )
    if assist and isinstance(settings.family, Nonlinear):
        raise DsubError(f'family "{settings.family.name}" has no linear predictor to assist.')
    fitting = _Fitting(record, specification, settings, assist)
    if (schema := table.peek()) is not None:
        fitting.begin(schema, 1)
    return lazily(Program("assisted-fit", table, fitting.begin, Reads(scans=3)))


@dataclass(frozen=True)
class _Fitting:
    record: SelectionRecord
    specification: Specification
    settings: Settings
    assist: Assist

    def begin(self, schema: Schema, _: int) -> Chain[Fit]:
        record = self.record
        checking = unchanged(record.specification, record.fingerprint, schema)
        if not self.assist:
            return followed(checking, self._unassisted)
        problem, chosen = chosen_rows(record, self.specification, self.settings)
        where = {k: text for k, text in record.specification.roles.items() if k == "where"}
        recipe = applied(problem.recipe, schema, where)
        # Only rows that could have been chosen count.
        needed = as_before(record.specification, record.fingerprint, schema)
        model = recipe.model.requiring([n for n in needed.used if n not in needed.optional])
        names = _helping(record, problem, model, self.assist)
        levels = TableLevels(replace(recipe, model=model.carrying(names)))
        draw = levels.draw(SAMPLE_ROWS, self.settings.seed)
        then = partial(self._assisted, problem, chosen, names, checking, draw, levels)
        return Step(Together([checking.scan, draw, levels]), then)

    def _unassisted(self, _: TableLayout) -> Fit:
        return fit_labelled(self.record, self.specification, self.settings)

    def _assisted(
        self,
        problem: Problem,
        chosen: Subsample,
        names: list[str],
        checking: Step[TableLayout],
        draw: Draw,
        levels: TableLevels,
        summaries: list[Any],
    ) -> Chain[Fit]:
        (layout, drawn, counted), record, model = summaries, self.record, problem.recipe.model
        checking.then(layout)
        # A row that lacks a covariate is no part of the table, and so no missing label.
        covariates = [name for name in model.used if name in draw.recipe.model.used]
        is_part = np.isin(
            chosen.rows.index, chosen.rows.complete(covariates, (), model.optional)[0].index
        )
        known = answered(
            problem, chosen.where(is_part), chances_by_wave(record).portions[:, is_part]
        )
        assistance = Assistance(
            replace(problem, recipe=levels.added_to(problem.recipe, counted)),
            record.method,
            known,
            _columns(record, names, known.rows.index),
            draw.recipe.model.listed(self.assist),
            levels.added_to(levels.recipe, counted),
            [*missing_labels(int(is_part.sum()), len(known.rows)), *carried_warnings(record)],
        )
        # The fingerprint covers the model's columns alone.
        then = partial(_after_fetching, assistance, draw.finish(drawn).rows, drawn.tally)
        return followed(fetched(draw.request, layout, known.rows.index), then)


def _after_fetching(
    assistance: Assistance, uniform: Rows, tally: Tally, table: pa.Table
) -> Chain[Fit]:
    """The fit is biased unless the labelled rows' helping columns are those of the table."""
    now = {name: normalise(table[name]) for name in assistance.columns}
    for own in features_of(assistance.columns, list(now)):
        if not np.allclose(
            own.values(now[own.name]), own.values(assistance.columns[own.name]), atol=1e-4
        ):
            raise changed("the rows were chosen", f'the values of "{own.name}" differ')
    return assistance.begin(uniform, tally)


def _helping(record: SelectionRecord, problem: Problem, model: Model, assist: Assist) -> list[str]:
    """The other columns, and the model's own, which may matter beyond its terms."""
    response = problem.recipe.model.formula.response
    never = [*(response.columns if response else ()), *record.labels, *filter(None, [record.id])]
    names = helping_columns(model.schema, assist, never)
    for name in set(names) - set(record.table.column_names) if assist is not True else ():
        raise DsubError(
            f'column "{name}" was not in the table when the rows were chosen, so the selection '
            "lacks it. Select again with the same seed, which gives the same rows."
        )
    names = [*(model.sources[name] for name in model.used), *names]
    return [name for name in dict.fromkeys(names) if name in record.table.column_names]


def _columns(record: SelectionRecord, names: Sequence[str], places: Ints) -> Columns:
    index = pa.array(np.flatnonzero(np.isin(record.places, places)))
    return {name: normalise(record.table[name].take(index)) for name in names}


def guide_of(
    pilot: SelectionRecord, response: str, settings: Settings, model: Model, assist: Assist
) -> Guide:
    """A pilot's labelled rows, for the draw of a selection whose `model` has no response."""
    specification = replace(
        model.specification, formula=f"{response} {model.specification.formula}"
    )
    problem, chosen = chosen_rows(pilot, specification, settings)
    rows = labelled(problem, chosen.rows)
    names = _helping(pilot, problem, model, assist)
    sample = problem.sample(rows, np.ones(len(rows)))
    return Guide(rows.index, sample, _columns(pilot, names, rows.index), model.listed(assist))
