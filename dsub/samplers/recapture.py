"""Capture-recapture sampling under the nearly optimal plan.

Equations are those of Fan, Liu, Liu and Qin, "Nearly optimal capture-recapture sampling and
empirical likelihood weighting estimation for M-estimation with big data".
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints
from dsub.data.columns import normalise
from dsub.families.base import Family
from dsub.formula.block import Block
from dsub.formula.expressions.expression import Expression
from dsub.formula.recipe import finite_numbers
from dsub.formula.rows import Rows
from dsub.samplers.influence import Influence, Length
from dsub.sampling.reservoir import Reservoir, joined


@dataclass(frozen=True)
class Auxiliaries:
    """The variables h whose means the weights must match, less a typical value of each."""

    family: Family
    #: None stands for the response.
    expressions: tuple[Expression | None, ...]
    #: (variables,)
    centre: Floats

    def __call__(self, block: Block) -> Floats:
        """(variables, rows)"""

        def make() -> Floats:
            values = [self._values(block, expression) for expression in self.expressions]
            return np.array(values).reshape(len(values), len(block)) - self.centre[:, None]

        return block.once("auxiliaries", self, make)

    def _values(self, block: Block, expression: Expression | None) -> Floats:
        if expression is None:
            return np.atleast_2d(block.observations(self.family).response)[0]  # type: ignore[no-any-return]
        scope = block.recipe.model.scope(block.rows.columns, len(block), {})
        return finite_numbers(scope, block.rows, expression)[0]

    def centred_in(self, block: Block) -> Auxiliaries:
        """On a value that each variable takes, so that a constant one becomes exactly 0."""
        return replace(self, centre=self.centre + np.sort(self(block))[:, len(block) // 2])


@dataclass(frozen=True)
class Unexplained:
    """‖a - Kb‖ of equation 16: the part of a row's influence a that b = (1, h) does not predict."""

    length: Length
    auxiliaries: Callable[[Block], Floats]
    #: (variables,) their mean in the pilot, where a has the mean 0.
    mean: Floats
    #: (variables, terms) and (variables, variables): Kᵀa is the first times g; KᵀK.
    directions: Floats
    square: Floats

    @classmethod
    def of(
        cls, pilot: Influence, length: Length, auxiliaries: Callable[[Block], Floats]
    ) -> Unexplained:
        values = auxiliaries(pilot.block).T
        mean, spread = values.mean(axis=0), values.std(axis=0)
        spread[spread == 0] = np.inf
        slopes = pilot.gradients.cross(np.linalg.pinv((values - mean) / spread, 1e-8).T / spread)
        directions = slopes.T @ length.metric.square
        return cls(length, auxiliaries, mean, directions, directions @ slopes)

    def __call__(self, block: Block) -> Floats:
        slopes, values = self.length.slopes, self.auxiliaries(block) - self.mean[:, None]
        squares = slopes.squares(block, self.length.metric).copy()
        for value, direction, row in zip(values, self.directions, self.square, strict=True):
            squares += value * (row @ values - 2 * slopes.along(block, direction))
        return np.sqrt(np.abs(squares))


@dataclass(frozen=True)
class Capture:
    """φ = max(first, min(rate · score, 1)), the chance of being in either capture (equation 16)."""

    first: float
    rate: float
    #: Σφ over the table.
    total: float

    @classmethod
    def solve(
        cls, first: float, second: float, cells: Floats, edges: Floats, largest: Floats, most: float
    ) -> Capture:
        """The plan whose two captures take these shares of the rows, with a rate up to `most`.

        `cells` (cells, 2) are the rows and the mass of the scores from each of the `edges` on,
        and `largest` holds every score above 1 / most. The rate puts the bend in φ on an edge,
        which makes Σφ exact.
        """
        rows = cells[:, 0].sum()

        def bent_at(cell: int) -> Capture:
            rate = first / edges[cell]
            capped = np.maximum(rate * largest - 1, 0).sum()
            total = first * cells[:cell, 0].sum() + rate * cells[cell:, 1].sum() - capped
            return cls(first, float(rate), float(total))

        def is_enough(cell: int) -> bool:
            plan = bent_at(cell)
            return bool(plan.rate <= most and plan.total <= rows * (first + second * (1 - first)))

        return bent_at(bisect_left(range(len(edges) - 1), True, lo=1, key=is_enough))

    def probabilities(self, scores: Floats) -> Floats:
        return np.clip(self.rate * scores, self.first, 1.0)

    def recaptured(self, reservoir: Reservoir) -> Ints:
        """The places of the rows that the second capture takes, with π = (φ - α₁₀) / (1 - α₁₀)."""
        scores = reservoir.entries["score"]
        chances = (self.probabilities(scores) - self.first) / (1 - self.first)
        return np.flatnonzero(reservoir.entries["key"] * scores < chances)


def union(first: Rows, second: Rows) -> Rows:
    """The rows of the table that are in either, once each and in order."""
    index, places = np.unique(np.r_[first.index, second.index], return_index=True)
    tables = [pa.table(dict(rows.columns)) for rows in (first, second)]
    table = joined(tables).take(places)
    return Rows({name: normalise(table[name]) for name in table.column_names}, index, first.locate)
