"""From labelled rows to a fit, with the levels and centres that the whole table gave."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pyarrow as pa

from dsub.core.problem import Problem, Settings
from dsub.core.sampled import conclude_sample, plain_estimate
from dsub.data.frames.in_memory import ArrowTable, FramePart
from dsub.errors import DsubError
from dsub.families.kinds import Categorical
from dsub.families.refusals import check_roles
from dsub.formula.expressions.transforms import State
from dsub.formula.factors.levels import Levels
from dsub.formula.model import Model, Specification, columns_of
from dsub.formula.parsing.bar import refuse_bar
from dsub.formula.parsing.terms import read_formula
from dsub.formula.rows import Tally
from dsub.formula.survey import Survey
from dsub.results.fit import Fit
from dsub.sampling.reservoir import Subsample
from dsub.selection.draws.wave_chances import chances_by_wave, outweighed_pilot
from dsub.selection.labels.checks import label_warnings, require_usable_labels
from dsub.selection.labels.weighted import (
    labelled,
    missing_labels,
    require_enough,
    rows_of,
    weighted_fit,
)
from dsub.selection.record import SelectionRecord

Role = TypeVar("Role")

_DESIGN_WARNING = (
    "the rows were chosen by a design, which trusts the model. The estimates and their errors hold "
    'only if the model is right, out to the edges of the data. Method "active" needs no trust.'
)


def without_filter(roles: Mapping[str, Role]) -> dict[str, Role]:
    return {role: given for role, given in roles.items() if role != "where"}


def columns_in(specification: Specification, dot: Sequence[str]) -> tuple[list[str], list[str]]:
    """The columns of the response, and of the rest of the formula, in which "." means `dot`."""
    formula = read_formula(
        specification.formula, dot, specification.functions, specification.max_terms
    )
    if formula.response is None:
        raise DsubError(
            f'the formula "{specification.formula}" has no response. Write it as "y ~ x".'
        )
    factors = (factor for term in formula.terms for factor in term)
    return list(formula.response.columns), list(columns_of(factors))


def respelt(table: pa.Table, names: Iterable[str]) -> pa.Table:
    """With columns named as in a formula, which for a text file may use another letter case."""
    wanted = {name.casefold(): name for name in names if name not in table.column_names}
    folded = Counter(name.casefold() for name in table.column_names)
    return table.rename_columns(
        [
            wanted.get(n.casefold(), n) if folded[n.casefold()] == 1 else n
            for n in table.column_names
        ]
    )


def problem_on(
    table: pa.Table,
    specification: Specification,
    settings: Settings,
    levels: Mapping[str, Levels],
    states: Mapping[str, State],
) -> Problem:
    """The model on rows in memory. What `levels` and `states` do not say, it learns from them."""
    refuse_bar(specification.formula, "a fit to labels")
    roles = without_filter(specification.roles)
    check_roles(settings.family, roles)
    is_categorical = isinstance(settings.family, Categorical)
    specification = replace(specification, roles=roles, labelled=is_categorical)
    model = Model.resolve(specification, ArrowTable(table).peek())
    levels = {text: listed for text, listed in levels.items() if text in model.factors}
    survey = Survey(model, {text: Counter(listed) for text, listed in levels.items()}, states)
    assert model.formula.response is not None
    for name in model.formula.response.columns:
        if table[model.sources[name]].null_count == len(table):
            raise DsubError(f'no row has a value of "{name}". Fill in the labels.')
    while survey.needed:
        survey = survey.after(survey.run(FramePart(table)))
    problem = Problem.of(survey, settings, 1)
    levels = {**problem.recipe.levels, **levels}
    return replace(problem, recipe=replace(problem.recipe, levels=levels))


def chosen_rows(
    record: SelectionRecord, specification: Specification, settings: Settings
) -> tuple[Problem, Subsample]:
    """The model on a selection's rows, labelled or not. A design's have the weight 1."""
    responses, covariates = columns_in(specification, model_columns(record))
    require_usable_labels(record, specification.formula.partition("~")[0], settings.family)
    table = respelt(record.labelled(), covariates)
    named = {*responses, *covariates, *record.backdrop.column_names}
    table = table.select([name for name in table.column_names if name in named])
    problem = problem_on(table, specification, settings, record.levels, record.states)
    rows = rows_of(problem.recipe, table, record.places)
    rows, ones = replace(rows, locate=partial(_named, record)), np.ones(len(table))
    if not np.isin(labelled(problem, rows).index, record.places[record.pilot_size :]).any():
        raise DsubError("only the pilot's rows have labels. Give this selection's own sheet.")
    strata = chances_by_wave(record).drawn_in
    if record.probabilities is None or record.weights is None:
        return problem, Subsample(rows, strata, ones, ones)
    return problem, Subsample(rows, strata, record.probabilities, record.weights, record.repeats)


def carried_warnings(record: SelectionRecord) -> list[str]:
    """Those of the selection that bear on its fit."""
    tails = [text for text in record.warnings if "a heavy tail" in text]
    return [*tails, *label_warnings(record), *outweighed_pilot(record)]


def fit_labelled(record: SelectionRecord, specification: Specification, settings: Settings) -> Fit:
    problem, chosen = chosen_rows(record, specification, settings)
    rows, table = chosen.rows, record.table
    if record.probabilities is not None:
        tally = replace(record.tally, notes=frozenset())
        warnings, portions = carried_warnings(record), chances_by_wave(record).portions
        return weighted_fit(problem, record.method, chosen, tally, 0, warnings, portions)

    # A design that ignores the responses can itself be ignored (Deldossi and Tommasi, section 2).
    lacking = rows.complete(problem.recipe.model.used, optional=problem.recipe.model.optional)[1]
    rows = labelled(problem, rows)
    require_enough(problem, len(rows))
    ones = np.ones(len(rows))
    sample = problem.sample(rows, ones)
    result = plain_estimate(sample, len(rows), settings.robust)
    # Their sum is exact. The split takes the table's rows to be as informative as these.
    share = len(rows) / record.tally.used
    result = replace(
        result,
        covariance=share * result.covariance,
        subsampling_covariance=(1 - share) * result.covariance,
    )
    tally = Tally(len(table), missing=len(table) - len(rows), missing_in=lacking)
    warnings = [*missing_labels(len(table), len(rows)), *label_warnings(record), _DESIGN_WARNING]
    subsample = Subsample(rows, np.zeros(len(rows), int), ones, ones)
    return conclude_sample(
        problem, record.method, sample, result, tally, subsample, passes=0, warnings=warnings
    )


def model_columns(record: SelectionRecord) -> list[str]:
    """In a selection's fit, "." means the columns of the model that the rows were chosen for."""
    return list(record.backdrop.column_names)


def _named(record: SelectionRecord, place: int) -> str:
    name = record.names[int(np.argmax(record.places == place))]
    return f'{record.id or "row"} "{name}" of the labels'
