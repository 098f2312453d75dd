"""The one pipeline: survey the table for the recipe, then run a method's rounds."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from dask.delayed import Delayed
from dask.tokenize import tokenize

from dsub.data.table import Schema, Table
from dsub.formula.model import Model, Specification
from dsub.formula.survey import Findings, Survey
from dsub.graph.rounds import Chain
from dsub.passes import Round, Step

#: From the finished survey and the table's number of parts to a method's first step.
Begin = Callable[[Survey, int], Any]


@contextmanager
def _without_collection() -> Iterator[None]:
    """A graph is many small objects and no garbage. Searching them would double the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_collection()
def pipeline(
    name: str,
    specification: Specification,
    table: Table,
    begin: Begin,
    rounds: Sequence[Round],
    *,
    all_columns: bool = False,
) -> Delayed:
    """The lazy result. What can be checked without reading a row is checked at once.

    Unless `all_columns` is set, the rounds can read only the columns that the model names.
    """
    surveys = specification.surveys()
    surveyed = scanned = table
    if (schema := table.peek()) is not None:
        model = Model.resolve(specification, schema)
        scanned = table if all_columns else table.narrowed(model.request().columns)
        surveys *= Survey(model).needed
        if surveys:
            surveyed = table.narrowed(Survey(model).columns())
    chain = Chain(tokenize(name, specification, table.token, begin, rounds))
    parts = chain.parts("part", scanned)
    chain.start(partial(_start, specification, _Method(begin, len(parts)), surveys), table)
    light = parts if surveyed is scanned or not surveys else chain.parts("survey-part", surveyed)
    for number in range(surveys):
        chain.add_round(Round("survey" + "-again" * number), light)
    for stage in rounds:
        chain.add_round(stage, parts)
    return chain.finish(name)


@dataclass(frozen=True)
class _Method:
    begin: Begin
    parts: int


def _start(specification: Specification, method: _Method, surveys: int, schema: Schema) -> Any:
    return _next(Survey(Model.resolve(specification, schema)), method, surveys)


def _next(survey: Survey, method: _Method, surveys: int) -> Any:
    if not surveys:
        return method.begin(survey, method.parts)
    return Step(survey if survey.needed else None, partial(_after, survey, method, surveys - 1))


def _after(survey: Survey, method: _Method, surveys: int, findings: Findings | None) -> Any:
    return _next(survey if findings is None else survey.after(findings), method, surveys)
