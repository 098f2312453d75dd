"""The first scan of a selection.

A model without its response goes in. An `Overview` comes out: the table's layout, its information
matrix, the ranges of its columns, and a uniform sample.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsub.arrays import Floats, constant
from dsub.core.problem import Problem
from dsub.data.columns import decoded
from dsub.data.table import Batch, Request
from dsub.data.times import is_time, zone_of
from dsub.engine.passes import Pass
from dsub.engine.sharing import Together
from dsub.engine.steps import Chain, Step
from dsub.errors import DsubError, listing, plural
from dsub.formula.block import Block
from dsub.formula.recipe import Recipe
from dsub.linalg.matrix import independent_columns, null_space
from dsub.linalg.moments import weighted_sums
from dsub.sampling.draw import Draw, DrawSummary
from dsub.selection.designs.criteria import Merit
from dsub.selection.passes.layout import LayoutScan, TableLayout
from dsub.selection.passes.points import LocalModel, Points

#: The scan is taken again if a level turns out to have no usable row.
OVERVIEW_SCANS = 2
#: The least size of the uniform sample.
SAMPLE_ROWS = 2000
_MOST_VALUES = 64


@dataclass(frozen=True)
class Spread:
    """The range, mean and scatter of the design matrix's rows, with their weights."""

    weight: float
    #: (terms,) each, and (terms, terms) about the mean.
    low: Floats
    high: Floats
    mean: Floats
    scatter: Floats
    #: For each column that is not only a factor: its least and greatest value, or its labels.
    values: Mapping[str, frozenset[Any]]

    @np.errstate(over="ignore", invalid="ignore")
    def merge(self, other: Spread) -> Spread:
        weight = self.weight + other.weight
        share, shift = other.weight / (weight or 1.0), other.mean - self.mean
        return Spread(
            weight,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.mean + share * shift,
            self.scatter + other.scatter + self.weight * share * np.outer(shift, shift),
            {name: _ends(seen | other.values[name]) for name, seen in self.values.items()},
        )


def _ends(values: frozenset[Any]) -> frozenset[Any]:
    ordered = sorted(values)
    return frozenset(ordered[: _MOST_VALUES // 2] + ordered[-_MOST_VALUES // 2 :])


@dataclass(frozen=True)
class SpreadScan(Pass[Spread]):
    local: LocalModel

    @property
    def request(self) -> Request:
        return self.local.recipe.model.request()

    def start(self) -> Spread:
        recipe = self.local.recipe
        expressions = (e for e in recipe.model.expressions() if e.text not in recipe.levels)
        names = (name for e in expressions for name in e.columns if name in recipe.model.used)
        zeros = np.zeros(len(recipe.names))
        values = dict.fromkeys(names, frozenset[Any]())
        return Spread(0.0, zeros + np.inf, zeros - np.inf, zeros, np.diag(zeros), values)

    @np.errstate(over="ignore", invalid="ignore")  # `_refuse_overflow` reports it
    def add(self, summary: Spread, batch: Batch) -> Spread:
        block = Block.of(batch, self.local.recipe)
        if not len(block):
            return summary
        design, weights = block.design, self.local.weights(block)
        weights = constant(1.0, len(block)) if weights is None else weights
        # Sums are taken about a typical row, or a timestamp would lose its digits.
        origin = np.zeros(design.width)
        origin[: len(design.dense)] = (
            np.median([column[:99] for column in design.dense], axis=1) if design.dense else ()
        )
        total, gram = weighted_sums(design, origin[: len(design.dense)], weights)
        weight, (low, high) = float(weights.sum()), design.ranges()
        shift = total / (weight or 1.0)
        # The range of a column that stands in the design as it is, is known by now.
        ends = {column.ctypes.data: (low[j], high[j]) for j, column in enumerate(design.dense)}
        values = {name: _values(block.rows.columns[name], ends) for name in summary.values}
        scatter = gram - np.outer(total, shift)
        return summary.merge(Spread(weight, low, high, origin + shift, scatter, values))

    def merge(self, first: Spread, second: Spread) -> Spread:
        return first.merge(second)


def _values(column: pa.Array, ends: Mapping[int, tuple[float, float]]) -> frozenset[Any]:
    if pa.types.is_dictionary(column.type):
        return frozenset(decoded(column.unique()).to_pylist())
    if column.type == pa.float64():
        numbers = column.to_numpy()
        return frozenset(
            map(float, ends.get(numbers.ctypes.data) or (numbers.min(), numbers.max()))
        )
    if pa.types.is_duration(column.type):
        ticks = column.cast(pa.int64()).to_numpy()
        return frozenset(column.take([ticks.argmin(), ticks.argmax()]).to_pylist())
    if is_time(column.type):  # in microseconds, since Python holds no year after 9999
        column = column.cast(pa.timestamp("us", zone_of(column.type)), safe=False).view(pa.int64())
    return frozenset(pc.min_max(column).as_py().values())


@dataclass(frozen=True)
class Overview:
    """What every way of choosing rows knows about the table before it starts."""

    local: LocalModel
    layout: TableLayout
    spread: Spread
    #: What a uniform draw has gathered.
    uniform: DrawSummary
    scans: int

    @property
    def rows(self) -> int:
        return self.uniform.tally.used

    def sample(self) -> Block:
        return Block(self.local.recipe, self.uniform.reservoir.rows())

    def by_range(self) -> Points:
        """Each column of the design matrix on −1…1; without an intercept, within it."""
        low, high = self.spread.low, self.spread.high
        shifted = (low < high) & (() in self.local.recipe.model.formula.terms)
        centre = np.where(shifted, (low + high) / 2, 0.0)
        return Points(self.local, centre, np.diag(1 / np.maximum(high - centre, centre - low)))

    def whitened(self) -> tuple[Points, Floats]:
        """Points whose mean ffᵀ is the identity, and the (terms, terms) map from them to M⁻¹f.

        M is the table's information, in the terms' units. So M⁻¹f is a row's influence on them.
        """
        points = self.by_range()
        whitening = Merit.of(self.information(points), "D").whitening
        to_terms = points.matrix.copy()
        to_terms[0] -= points.centre @ points.matrix
        return points.times(whitening), whitening.T @ to_terms.T

    def information(self, points: Points) -> Floats:
        """(terms, terms) the mean of ffᵀ over the table's points f."""
        spread = self.spread
        shift = spread.mean - points.centre
        total = spread.scatter + spread.weight * np.outer(shift, shift)
        return points.matrix.T @ total @ points.matrix / self.rows


class _InLongBatches(Together):
    """Each column costs several calls in every batch, during which other threads may wait."""

    @cached_property
    def request(self) -> Request:
        return replace(super().request, most_rows=250_000)


def scan_overview(
    problem: Problem, guess: Callable[[Recipe], Floats] | None, size: int, scans: int = 1
) -> Chain[Overview]:
    """The problem's recipe has no response. The uniform sample has at least `size` rows.

    `guess` gives the coefficients at which rows are weighted, for whichever levels are left.
    """
    recipe = problem.recipe
    local = LocalModel(recipe, problem.settings.family, None if guess is None else guess(recipe))
    draw = Draw(recipe, max(size, SAMPLE_ROWS), problem.settings.seed, "overview")
    scan = _InLongBatches([LayoutScan(draw.request), SpreadScan(local), draw])
    return Step(scan, partial(_after, problem, guess, local, size, scans))


def _after(
    problem: Problem,
    guess: Callable[[Recipe], Floats] | None,
    local: LocalModel,
    size: int,
    scans: int,
    summaries: list[Any],
) -> Chain[Overview]:
    layout, spread, uniform = summaries
    uniform.tally.require_rows()
    if (narrowed := problem.without_empty_levels(uniform.level_counts)) is not problem:
        return scan_overview(narrowed, guess, size, scans + 1)
    overview = Overview(local, layout, spread, uniform.thinned(), scans)
    _refuse_overflow(overview)
    _refuse_constants(overview)
    if cause := singularity(local.recipe, overview.information(overview.by_range())):
        guessed = "" if local.coefficients is None else " at the guessed coefficients"
        raise DsubError(
            f"the design is singular in the table's {plural(overview.rows, 'row')}{guessed}: "
            f"{cause}.\nNo choice of rows can estimate such terms. Leave them out of the formula."
        )
    return overview


def _refuse_overflow(overview: Overview) -> None:
    recipe, spread = overview.local.recipe, overview.spread
    if not np.isfinite(spread.scatter).all():
        sizes = np.maximum(-spread.low, spread.high)
        raise DsubError(
            f'the term "{recipe.names[recipe.places[sizes.argmax()]]}" reaches {sizes.max():g}, '
            "whose square is too large to add up.\n"
            "Correct such rows, or leave them out with where= (--where)."
        )


def _refuse_constants(overview: Overview) -> None:
    recipe, spread = overview.local.recipe, overview.spread
    flat = [text for text in recipe.model.factors if len(recipe.levels.get(text, "..")) == 1]
    flat += [recipe.names[place] for place in recipe.places[spread.low == spread.high]]
    if constant := [f'"{name}"' for name in flat if name != "Intercept"]:
        raise DsubError(
            f"{listing(constant)} {'is' if len(constant) == 1 else 'are'} constant in the table's "
            f"{plural(overview.rows, 'row')}, so no choice of rows can show an effect.\n"
            "Leave such terms out of the formula."
        )


def singularity(recipe: Recipe, information: Floats) -> str:
    """Which terms make the matrix singular, in words; "" if it is regular."""
    free = independent_columns(information)
    names = np.array([f'"{recipe.names[place]}"' for place in recipe.places])
    causes = []
    for name, null in zip(names[~free], np.abs(null_space(information, free)).T, strict=True):
        involved = names[free & (null > 1e-6 * null.max())].tolist()
        # The columns are centred, which brings the intercept into nearly every dependence.
        others = listing([other for other in involved if other != '"Intercept"'] or involved, 4)
        causes.append(f"{name} is collinear with {others}" if others else f"{name} is always 0")
    return listing(causes, 3)
