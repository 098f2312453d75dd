"""The few rows that steer a table's fit: an `Overview` goes in, and a scan finds them.

A row's share of a term's information is its partial leverage, and the shares add up to 1. If a
row with a large share has no label, nothing in the labels shows how far it moves that term.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.engine.steps import Step
from dsub.formula.block import Block
from dsub.selection.passes.overview import Overview
from dsub.selection.passes.points import Points

# A row steers a term if it has this share, and so many times that of an average row.
_LEAST_SHARE, _TIMES_AVERAGE = 0.05, 50

#: By a row's place in the table, the terms that it steers.
Steering = Mapping[int, Sequence[str]]


def standardised(overview: Overview) -> Points:
    """Each row's influence on each term, scaled to a mean square of 1 over the table."""
    points, to_influence = overview.whitened()
    return points.times(to_influence / np.linalg.norm(to_influence, axis=0))


def steering_rows(overview: Overview) -> Step[Steering]:
    least = max(_LEAST_SHARE * overview.rows, _TIMES_AVERAGE)
    return Step(_SteeringScan(standardised(overview), least), itemgetter(1))


@dataclass(frozen=True)
class _SteeringScan(Pass[tuple[int, Steering]]):
    """Its summary is the number of rows read, and those among them that steer."""

    points: Points
    least_square: float

    @property
    def request(self) -> Request:
        return self.points.local.recipe.model.request()

    def start(self) -> tuple[int, Steering]:
        return 0, {}

    def add(self, summary: tuple[int, Steering], batch: Batch) -> tuple[int, Steering]:
        recipe, steering = self.points.local.recipe, dict[int, list[str]]()
        block, least = Block.of(batch, recipe), np.sqrt(self.least_square)
        if len(block) and block.design.sparse_width:  # only a long point can have a long entry
            is_long = self.points.rough_squares(block) >= self.least_square / 2
            block = Block(recipe, block.rows.where(is_long))
        for span, chunk in self.points.chunks(block) if len(block) else ():
            if max(chunk.max(), -chunk.min()) >= least:
                for term, row in np.argwhere(np.abs(chunk) >= least):
                    place = int(block.rows.index[span][row])
                    steering.setdefault(place, []).append(recipe.names[recipe.places[term]])
        return self.merge(summary, (batch.size, steering))

    def merge(
        self, first: tuple[int, Steering], second: tuple[int, Steering]
    ) -> tuple[int, Steering]:
        later = {first[0] + place: terms for place, terms in second[1].items()}
        return first[0] + second[0], {**first[1], **later}
