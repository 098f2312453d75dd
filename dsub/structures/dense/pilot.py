"""The pilot: a few places in the table come in, and a weighted sample for a first fit goes out.

Rare events and rare levels are oversampled, so that the first fit knows every term.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from dsub.arrays import Floats
from dsub.core import tuning
from dsub.core.plain_fit import PlainFit
from dsub.core.preview import glimpse
from dsub.core.problem import Problem
from dsub.core.sample import Sample
from dsub.data.table import Batch, Part, Request
from dsub.engine.passes import GLIMPSED_PARTS, Extent, Pass
from dsub.engine.steps import Chain, Step
from dsub.errors import DsubError
from dsub.families.binomial import Binary
from dsub.formula.block import Block
from dsub.formula.rows import Rows, Tally, usable
from dsub.sampling.keys import uniforms
from dsub.sampling.reservoir import Reservoir
from dsub.structures.dense import sizes


@dataclass(frozen=True)
class PilotSummary:
    #: Stratum 0 holds the rows without an event, and stratum 1 the others.
    reservoir: Reservoir
    tally: Tally
    #: How many rows the whole table is likely to have, going by the parts seen.
    table_rows: float = 0.0

    @property
    def share(self) -> float:
        """The share of the table's rows that were read."""
        return self.tally.read / max(self.table_rows, self.tally.read)


@dataclass(frozen=True)
class Pilot(Pass[PilotSummary]):
    problem: Problem
    #: The table's likely number of rows, for a pilot that reads them all. Without it, it glimpses.
    table_rows: float | None = None

    @property
    def extent(self) -> Extent:
        return "glimpse" if self.table_rows is None else "scan"

    @property
    def request(self) -> Request:
        return self.problem.recipe.model.request()

    def _size(self, rows: float) -> int:
        default = sizes.least if self.table_rows is None else sizes.usual
        return self.problem.settings.pilot or default(self.problem, rows)

    @cached_property
    def _rarity(self) -> dict[str, Floats]:
        """For each factor, (levels,) how many times rarer than the average each level is."""
        recipe, rarity = self.problem.recipe, {}
        for text in sorted(recipe.levels):
            # The strata see to the rarer label of a binary response.
            if text in recipe.model.factors or not isinstance(self.problem.settings.family, Binary):
                counts = self.problem.rows_by_level(text)
                rarity[text] = counts.mean() / np.maximum(counts, 1)
        return rarity

    def start(self) -> PilotSummary:
        size = self._size(self.table_rows or 0.0)
        return PilotSummary(Reservoir.empty([size, size]), Tally())

    def run(self, part: Part) -> PilotSummary:
        if self.table_rows is not None:
            return super().run(part)
        batches, rows = glimpse(part, self.problem.recipe.model)
        parts = self.problem.parts
        size, glimpses = self._size(rows * parts), min(parts, GLIMPSED_PARTS)
        room = math.ceil(size * min(1.0, tuning.PILOT_SLACK / glimpses))
        seen = reduce(self.add, batches, PilotSummary(Reservoir.empty([room, room]), Tally()))
        reservoir = replace(seen.reservoir, capacities=np.array([size, size]))
        return PilotSummary(reservoir, seen.tally, rows * parts / glimpses)

    def add(self, summary: PilotSummary, batch: Batch) -> PilotSummary:
        recipe, settings = self.problem.recipe, self.problem.settings
        block = Block(recipe, *usable(batch, recipe.model), allow_new=True)
        rows, codes = block.rows, block.codes
        # All the numbers are made, so that a bad value is refused here, where its place is known.
        response = block.observations(settings.family).response
        is_event = ~settings.family.at_limit(response) | (np.atleast_2d(response)[0] != 0)
        score = np.ones(len(rows))
        for text, rarity in self._rarity.items():
            score += rarity.take(codes[text]) / len(self._rarity)
        known = np.delete(np.arange(len(rows)), block.new)
        reservoir = summary.reservoir.offer(
            rows,
            known,
            batch.size,
            uniform=uniforms(settings.seed, "pilot", batch, rows.index[known]),
            score=score[known],
            stratum=is_event[known].astype(np.int32),
        )
        return PilotSummary(
            reservoir, summary.tally.merge(block.tally), summary.table_rows + batch.size
        )

    def merge(self, first: PilotSummary, second: PilotSummary) -> PilotSummary:
        return PilotSummary(
            first.reservoir.merge(second.reservoir),
            first.tally.merge(second.tally),
            first.table_rows + second.table_rows,
        )

    def sample(self, seen: PilotSummary) -> Sample:
        return self.problem.sample(*self.kept(seen))

    def kept(self, seen: PilotSummary) -> tuple[Rows, Floats]:
        """The rows and their weights: half of them with an event, if there are enough of both."""
        size, counts = self._size(seen.table_rows), seen.reservoir.counts()
        kept = seen.reservoir.thinned(np.maximum(size // 2, size - counts[::-1]))
        return kept.rows(), 1 / (seen.share * kept.probabilities())

    def missed_too_much(self, seen: PilotSummary) -> bool:
        """Whether the glimpses lack so much that a pilot of all rows is the quicker way."""
        problem, (others, events) = self.problem, seen.reservoir.counts()
        size = problem.settings.pilot or sizes.usual(problem, seen.table_rows)
        terms = len(problem.recipe.names)
        fewest = min(int(size * tuning.THIN_PILOT), tuning.THIN_PILOT_PER_TERM * terms)
        if not events or others + events < fewest:
            return True
        rows = seen.reservoir.rows()
        if isinstance(problem.settings.family, Binary) and not others:
            response = problem.sample(rows, np.ones(len(rows))).observations.response
            if response.min() == 1:
                return True
        codes = problem.recipe.codes(rows)
        unseen = (np.delete(problem.rows_by_level(text), codes[text]).sum() for text in codes)
        return bool(max(unseen, default=0) > size * tuning.MISSED_LEVELS)


class Piloted(NamedTuple):
    pilot: Pilot
    summary: PilotSummary
    #: 1 if it had to read all the rows.
    passes: int


def piloted(problem: Problem) -> Chain[Piloted]:
    """A glimpse, and then a scan if that missed too much."""
    return Step(pilot := Pilot(problem), partial(_after_pilot, pilot))


def _after_pilot(pilot: Pilot, seen: PilotSummary) -> Chain[Piloted]:
    problem, passes = pilot.problem, int(pilot.extent == "scan")
    if passes or (problem.parts <= GLIMPSED_PARTS and seen.tally.read == seen.table_rows):
        seen.tally.require_rows()
    elif problem.settings.max_passes > 1 and pilot.missed_too_much(seen):
        whole = replace(pilot, table_rows=seen.table_rows)
        return Step(whole, partial(_after_pilot, whole))
    elif not seen.tally.used:
        raise DsubError(
            "the places that the pilot looked at hold no usable row. "
            "Allow it to search the table: raise max_passes= (--max-passes)."
        )
    return Piloted(pilot, seen, passes)


def warm_start(problem: Problem, pilot: PlainFit) -> Floats:
    """The estimates of `start` where it has them, unless the pilot shows them to be far off."""
    sample, piloted = pilot.sample, pilot.coefficients
    if (start := problem.settings.start) is None:
        return piloted
    earlier = np.array([start.get(name, np.nan) for name in problem.names])[problem.places]
    warm = np.where(np.isnan(earlier), piloted, earlier)
    there, here = (sample.at(coefficients)[1] for coefficients in (warm, piloted))
    weights = sample.sampling_weights
    unit = sample.unit(here) * np.average(weights, weights=weights)
    is_near = sample.weights @ (there.loss - here.loss) < (len(warm) + tuning.START_SLACK) * unit
    return warm if is_near else piloted
