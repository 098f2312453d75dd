"""The limit on the memory of a subsample whose size the user chose.

A problem and a method's first step go in. Out comes the same chain, or an error if it is too large.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from dsub.core.problem import Problem
from dsub.data.table import Batch, Part, Request
from dsub.engine.passes import GLIMPSED_PARTS, Extent, Pass
from dsub.engine.steps import Chain, Step
from dsub.errors import DsubError
from dsub.families.kinds import Nonlinear

Begin = Callable[[Problem], Chain[Any]]

MAX_BYTES = 4 * 10**9
# At a fit's peak a row's numbers exist in several copies: as read, as a design, and whitened.
_BYTES_PER_ROW = 320
_BYTES_PER_NUMBER = 48


@dataclass(frozen=True)
class _RowCount(Pass[float]):
    """The likely number of rows in the parts visited."""

    problem: Problem

    @property
    def extent(self) -> Extent:
        return "glimpse"

    @property
    def request(self) -> Request:
        return self.problem.recipe.model.request()

    def start(self) -> float:
        return 0.0

    def add(self, summary: float, batch: Batch) -> float:
        return summary + batch.size

    def merge(self, first: float, second: float) -> float:
        return first + second

    def run(self, part: Part) -> float:
        return part.glimpse(self.request)[1]


def within_memory(problem: Problem, begin: Begin) -> Chain[Any]:
    """`begin`, unless `n` or `pilot` is too large. On a short table no size is."""
    settings = problem.settings
    if max(settings.n or 0, settings.pilot or 0) * _row_bytes(problem) <= MAX_BYTES:
        return begin(problem)
    return Step(_RowCount(problem), partial(_checked, problem, begin))


def _checked(problem: Problem, begin: Begin, glimpsed_rows: float) -> Chain[Any]:
    rows, each = glimpsed_rows * max(1, problem.parts / GLIMPSED_PARTS), _row_bytes(problem)
    for name, size in (("n", problem.settings.n), ("pilot", problem.settings.pilot)):
        if size and (needed := min(size, rows) * each) > MAX_BYTES:
            raise DsubError(
                f"{name}={size:,} would need about {needed / 1e9:,.1f} GB of memory for this model "
                f"and table; the limit is {MAX_BYTES / 1e9:g} GB.\n"
                f"Lower {name}= (--{name}) to at most {MAX_BYTES // each:,}, or leave it out."
            )
    return begin(problem)


def _row_bytes(problem: Problem) -> int:
    recipe, family = problem.recipe, problem.settings.family
    cells = len(recipe.names) if isinstance(family, Nonlinear) else recipe.cells_per_row
    numbers = max(cells, len(recipe.model.used)) + family.predictors**2
    return _BYTES_PER_ROW + _BYTES_PER_NUMBER * numbers
