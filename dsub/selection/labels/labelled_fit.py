"""From labelled rows to a fit, with the levels and centres that the whole table gave."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats
from dsub.assisted.clusters import clustered
from dsub.core.problem import Problem, Settings
from dsub.core.sampled import conclude_sample, plain_estimate
from dsub.data.frames.in_memory import ArrowTable, FramePart
from dsub.errors import DsubError, listing, plural
from dsub.families.kinds import Categorical
from dsub.families.refusals import check_roles
from dsub.formula.expressions.transforms import State
from dsub.formula.factors.levels import Levels
from dsub.formula.model import Model, Specification, columns_of, roles_of
from dsub.formula.parsing.bar import refuse_bar
from dsub.formula.parsing.terms import read_formula
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows, Tally, filtered
from dsub.formula.survey import Survey
from dsub.results.fit import Fit
from dsub.sampling.reservoir import Subsample
from dsub.selection.draws.wave_chances import chances_by_wave, outweighed_pilot
from dsub.selection.labels.checks import label_warnings, require_usable_labels
from dsub.selection.labels.weighted import (
    influence_of,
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


def with_filter(
    specification: Specification, where: str | None, columns: Container[str]
) -> Specification:
    """With rows that must pass this filter too. Either may be the bare name of one of `columns`."""
    if where is None:
        return specification
    if (own := specification.roles.get("where")) is not None:
        where = " and ".join(f"`{x}`" if x in columns else f"({x})" for x in (own, where))
    return replace(specification, roles={**specification.roles, "where": where})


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
    check_roles(settings.family, specification.roles)
    is_categorical = isinstance(settings.family, Categorical)
    specification = replace(specification, labelled=is_categorical)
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
    """The model on a selection's rows, labelled or not. A design's have the weight 1.

    The rows passed the selection's own filter, so any in the specification is a further one.
    """
    responses, covariates = columns_in(specification, model_columns(record))
    require_usable_labels(record, specification.formula.partition("~")[0], settings.family)
    table = respelt(record.labelled(), covariates)
    roles = columns_of(roles_of(specification, (schema := ArrowTable(table).peek())).values())
    named = {*responses, *covariates, *record.backdrop.column_names, *map(schema.find, roles)}
    table = table.select([name for name in table.column_names if name in named])
    # As in `dsub.fit`, a level that the filter leaves no row has no term.
    levels = {} if "where" in specification.roles else record.levels
    problem = problem_on(table, specification, settings, levels, record.states)
    rows = rows_of(problem.recipe, table, record.places)
    rows, ones = replace(rows, locate=partial(_named, record)), np.ones(len(table))
    if not np.isin(labelled(problem, rows).index, record.places[record.pilot_size :]).any():
        raise DsubError("only the pilot's rows have labels. Give this selection's own sheet.")
    strata = chances_by_wave(record).drawn_in
    chosen = Subsample(rows, strata, ones, ones)
    if record.probabilities is not None and record.weights is not None:
        chosen = Subsample(rows, strata, record.probabilities, record.weights, record.repeats)
    model = problem.recipe.model
    passing = [
        batch.first + filtered(batch, model).index
        for batch in FramePart(table).read(model.request())
    ]
    if not len(passed := np.concatenate(passing)):
        raise DsubError(f"the filter leaves none of the {len(table):,} chosen rows. Change it.")
    return problem, chosen.where(np.isin(np.arange(len(table)), passed))


def portions_of(record: SelectionRecord, rows: Rows) -> Floats:
    """`WaveChances.portions`, for some of the selection's rows."""
    return chances_by_wave(record).portions[:, np.isin(record.places, rows.index)]


def carried_warnings(record: SelectionRecord, problem: Problem) -> list[str]:
    """Those of the selection that bear on its fit."""
    tails = [text for text in record.warnings if "a heavy tail" in text]
    steering = _unlabelled_steering(record, problem.recipe)
    return [*tails, *steering, *label_warnings(record), *outweighed_pilot(record)]


def _unlabelled_steering(record: SelectionRecord, recipe: Recipe) -> list[str]:
    assert recipe.model.formula.response is not None
    table, sources = record.labelled(), recipe.model.sources
    responses = [table[sources[name]] for name in recipe.model.formula.response.columns]
    known = set(record.places[np.all([x.is_valid() for x in responses], axis=0)].tolist())
    missed = {
        place: steered
        for place, terms in sorted(record.steering.items())
        if place not in known and (steered := set(terms) & set(recipe.names))
    }
    if not missed:
        return []
    terms = listing(f'"{name}"' for name in recipe.names if any(name in x for x in missed.values()))
    return [
        f"rows that steer the table's fit have no label, so the intervals of {terms} may be too "
        f"short: {plural(len(missed), 'row')}, at {listing(missed, 5)} from the table's start. "
        'Label a further wave of method "active", or filter out rows whose covariates are wrong.'
    ]


def fit_labelled(record: SelectionRecord, specification: Specification, settings: Settings) -> Fit:
    problem, chosen = chosen_rows(record, specification, settings)
    rows, count = chosen.rows, len(chosen.rows)
    if record.probabilities is not None:
        tally = replace(record.tally, notes=frozenset())
        if count < len(record.places):  # the weights tell how many of the table's rows pass
            others = max(tally.used - round(chosen.weights.sum()), len(record.places) - count)
            tally = replace(tally, filtered=tally.filtered + others)
        warnings, portions = carried_warnings(record, problem), portions_of(record, rows)
        return weighted_fit(problem, record.method, chosen, tally, 0, warnings, portions)

    # A design that ignores the responses can itself be ignored (Deldossi and Tommasi, section 2).
    lacking = rows.complete(problem.recipe.model.used, optional=problem.recipe.model.optional)[1]
    rows, size = labelled(problem, rows), len(record.places)
    require_enough(len(problem.recipe.names), len(rows))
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
    tally = Tally(size, size - count, count - len(rows), missing_in=lacking)
    warnings = [*missing_labels(count, len(rows)), *label_warnings(record), _DESIGN_WARNING]
    subsample = Subsample(rows, np.zeros(len(rows), int), ones, ones)
    fit = conclude_sample(
        problem, record.method, sample, result, tally, subsample, passes=0, warnings=warnings
    )
    if not problem.recipe.model.clusters:
        return fit
    whole = clustered(fit, problem, sample, result, influence_of(result, sample, subsample))._record
    of_table, of_rows = share * whole.covariance, (1 - share) * whole.covariance
    return Fit(replace(whole, covariance=of_table, subsampling_covariance=of_rows), subsample)


def model_columns(record: SelectionRecord) -> list[str]:
    """In a selection's fit, "." means the columns of the model that the rows were chosen for."""
    return list(record.backdrop.column_names)


def _named(record: SelectionRecord, place: int) -> str:
    name = record.names[int(np.argmax(record.places == place))]
    return f'{record.id or "row"} "{name}" of the labels'
