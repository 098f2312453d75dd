"""What every method begins with: the formula meets the table, and a survey finds its levels."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from dask.delayed import Delayed

from dsub.core.preview import Preview, Previews
from dsub.data.table import Schema, Table
from dsub.engine.choice import lazily
from dsub.engine.steps import Chain, Program, Reads, Step
from dsub.errors import DsubError
from dsub.formula.conditions import Where
from dsub.formula.model import Model, Specification
from dsub.formula.survey import Findings, Survey

#: From the finished survey and the table's number of parts to a method's first step.
Begin = Callable[[Survey, int], Chain[Any]]


class Plan(NamedTuple):
    """A model, the first step of what is to be done with it, and the passes that that may take."""

    specification: Specification
    begin: Begin
    reads: Reads

    @property
    def all_reads(self) -> Reads:
        """With the surveys that the model may need."""
        return replace(self.reads, surveys=self.specification.surveys())


def pipeline(
    name: str,
    specification: Specification,
    table: Table,
    begin: Begin,
    reads: Reads,
    *,
    all_columns: bool = False,
) -> Delayed:
    """The lazy result. What can be checked without reading a row is checked at once.

    Unless `all_columns` is set, the method can read only the columns that the model names. A
    method that asks for a preview must take in the levels that the preview missed.
    """
    surveys, surveyed = specification.surveys(), None
    table = table if all_columns else table.direct()
    # A method that takes whole rows knows them by their places, so it must count all.
    if "where" in specification.roles and not all_columns:
        table = table.restricted(Where(specification))
    if (schema := table.peek()) is not None:
        model = Model.resolve(specification, schema)
        surveys *= Survey(model).needed
        surveyed = table.narrowed(Survey(model).columns()) if surveys else None
        table = table if all_columns else table.narrowed(model.request().columns)
        surveyed = None if surveyed is table else surveyed
    reads = replace(reads, previews=reads.previews * bool(surveys), surveys=surveys)
    start = partial(_start, Plan(specification, begin, reads))
    return lazily(Program(name, table, start, reads, surveyed, all_columns, specification.is_keyed))


def _start(plan: Plan, schema: Schema, parts: int) -> Chain[Any]:
    return started(plan, Model.resolve(plan.specification, schema), parts)


def started(plan: Plan, model: Model, parts: int) -> Chain[Any]:
    """The plan's whole chain, for its model on a table of so many parts."""
    survey = Survey(model)
    if plan.reads.previews and survey.seeks_only_levels:
        return Step(preview := Preview(survey), partial(_after_preview, preview, plan.begin, parts))
    return after_surveys(survey, plan.begin, parts)


def _after_preview(preview: Preview, begin: Begin, parts: int, previews: Previews) -> Chain[Any]:
    # An error may come from the glimpse alone, which can lack the reference level, or a label.
    with suppress(DsubError):
        findings = preview.findings(previews, parts)
        if findings is not None and not (survey := preview.survey.after(findings)).needed:
            return begin(survey, parts)
    return after_surveys(preview.survey, begin, parts)


def after_surveys(survey: Survey, begin: Begin, parts: int) -> Chain[Any]:
    """All the surveys that are needed, and then `begin`."""
    if not survey.needed:
        return begin(survey, parts)
    return Step(survey, partial(_after_survey, survey, begin, parts))


def _after_survey(survey: Survey, begin: Begin, parts: int, findings: Findings) -> Chain[Any]:
    return after_surveys(survey.after(findings), begin, parts)
