"""A labelled selection and its table go in, and a lazy `Fit` comes out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed

from dsub.arrays import Ints
from dsub.assisted.assistance import Assistance
from dsub.assisted.features import Columns, features_of
from dsub.assisted.table_sample import sampled_table
from dsub.core.problem import Problem, Settings
from dsub.data.columns import normalise
from dsub.data.frames.in_memory import ArrowTable
from dsub.data.table import Schema, Table
from dsub.engine.choice import lazily
from dsub.engine.steps import Chain, Program, Reads, followed, jointly
from dsub.errors import DsubError
from dsub.families.kinds import Nonlinear
from dsub.formula.applying import applied
from dsub.formula.helping import helping_columns
from dsub.formula.model import Model, Specification, columns_of, roles_of
from dsub.results.fit import Fit, Fits
from dsub.sampling.reservoir import Subsample
from dsub.selection.labels.groups import by_group
from dsub.selection.labels.labelled_fit import (
    carried_warnings,
    chosen_rows,
    fit_labelled,
    portions_of,
    with_filter,
    without_filter,
)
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
    by: Mapping[str, str],
) -> Delayed:
    """It checks that the table is the one that the rows were chosen from."""
    if assist and record.probabilities is None:
        raise DsubError(
            f'method "{record.method}" is a design, whose rows are no random sample, so nothing '
            'can assist it. Choose with method "active", or leave out assist= (--assist).'
        )
    if assist and isinstance(settings.family, Nonlinear):
        raise DsubError(f'family "{settings.family.name}" has no linear predictor to assist.')
    parting = {**by, **{k: text for k, text in specification.roles.items() if k == "where"}}
    asked = roles_of(replace(specification, roles=parting), ArrowTable(record.labelled()).peek())
    for name in set(columns_of(asked.values())) & set(record.labels) if assist else ():
        raise DsubError(
            f'where= and by= cannot read the label "{name}" in an assisted fit, since the rows '
            "without one could not be told apart. Fit with assist=False (--assist none)."
        )
    fitting = _Fitting(record, specification, settings, assist, by)
    if (schema := table.peek()) is not None:
        fitting.begin(schema, 1)
    return lazily(Program("assisted-fit", table, fitting.begin, Reads(scans=3)))


@dataclass(frozen=True)
class _Fitting:
    record: SelectionRecord
    specification: Specification
    settings: Settings
    assist: Assist
    by: Mapping[str, str]

    def begin(self, schema: Schema, _: int) -> Chain[Fit | Fits]:
        record = self.record
        if not self.assist:
            checking = unchanged(record.specification, record.fingerprint, schema)
            return followed(checking, self._unassisted)
        return by_group(record, self.specification, self.by, partial(self._begin_assisted, schema))

    def _begin_assisted(self, schema: Schema, specification: Specification) -> Chain[Fit]:
        record = self.record
        checking = unchanged(record.specification, record.fingerprint, schema)
        problem, chosen = chosen_rows(record, specification, self.settings)
        both = with_filter(record.specification, specification.roles.get("where"), schema.kinds)
        where = {k: text for k, text in both.roles.items() if k == "where"}
        recipe = applied(problem.recipe, schema, where)
        # Only rows that could have been chosen count.
        needed = as_before(record.specification, record.fingerprint, schema)
        model = recipe.model.requiring([n for n in needed.used if n not in needed.optional])
        names = _helping(record, problem, model, self.assist)
        model = model.carrying(names or needed.carried)
        sampling = sampled_table(replace(recipe, model=model), self.settings.seed)
        then = partial(self._assisted, problem, chosen, names)
        return followed(jointly(checking, sampling), then)

    def _unassisted(self, _: TableLayout) -> Chain[Fit | Fits]:
        fit = partial(fit_labelled, self.record, settings=self.settings)
        return by_group(self.record, self.specification, self.by, fit)

    def _assisted(
        self, problem: Problem, chosen: Subsample, names: list[str], results: list[Any]
    ) -> Chain[Fit]:
        (layout, table), record, model = results, self.record, problem.recipe.model
        # A row that lacks a covariate is no part of the table, and so no missing label.
        covariates = [name for name in model.used if name in table.recipe.model.used]
        complete, _ = chosen.rows.complete(covariates, optional=model.optional)
        is_part = np.isin(chosen.rows.index, complete.index)
        known = answered(problem, chosen.where(is_part), portions_of(record, complete))
        columns, listed = (
            _columns(record, names, known.rows.index),
            table.recipe.model.listed(self.assist),
        )
        warnings = missing_labels(len(complete), len(known.rows)) + carried_warnings(
            record, problem
        )
        assistance = Assistance(problem, record.method, known, columns, listed, table, warnings)
        # The fingerprint covers the model's columns alone.
        again = fetched(table.recipe.model.request(), layout, known.rows.index)
        return followed(again, partial(_after_fetching, assistance))


def _after_fetching(assistance: Assistance, now: pa.Table) -> Chain[Fit]:
    """The fit is biased unless the labelled rows' helping columns are those of the table."""
    for feature in features_of(assistance.columns):
        before = feature.values(assistance.columns[feature.name])
        if not np.allclose(feature.values(normalise(now[feature.name])), before, atol=1e-4):
            raise changed("the rows were chosen", f'the values of "{feature.name}" differ')
    return assistance.begin()


def _helping(record: SelectionRecord, problem: Problem, model: Model, assist: Assist) -> list[str]:
    """The other columns, and those of the model, which may matter beyond its terms."""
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
    formula, roles = f"{response} {model.specification.formula}", model.specification.roles
    specification = replace(model.specification, formula=formula, roles=without_filter(roles))
    problem, chosen = chosen_rows(pilot, specification, settings)
    rows = labelled(problem, chosen.rows)
    names = _helping(pilot, problem, model, assist)
    sample = problem.sample(rows, np.ones(len(rows)))
    return Guide(rows.index, sample, _columns(pilot, names, rows.index), model.listed(assist))
