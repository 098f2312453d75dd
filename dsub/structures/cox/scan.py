"""The pass of Cox's model: rows go in, and the sums of their risks by time come out.

A row's *risk* is its weight times exp(its linear predictor less a level). The sums of the risks,
and of the risks times the terms, give the exact loss and gradient. The Hessian needs each row's
cumulative hazard, which is not known until the end. An earlier hazard, the *guide*, stands in.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dsub.arrays import Floats, Ints, addresses, constant, is_constant, plain
from dsub.core import tuning
from dsub.core.problem import Problem
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.formula.block import Block
from dsub.formula.rows import Tally, usable
from dsub.linalg.design import Design
from dsub.linalg.kernel_types import LANES
from dsub.linalg.matrix import added
from dsub.linalg.moments import Geometry, Sweeper, padded
from dsub.linalg.risk_kernel import RiskRows, add_risks
from dsub.results.survival.hazard import Hazard, Places
from dsub.results.survival.times import CELLS, HEADS, Spells, TimeCells, TimeSums, strata_of

#: The column of a cell's risk. Those of its risk times each centred term follow, and spare ones.
RISK = HEADS


@dataclass
class RiskSums:
    times: TimeSums
    #: (2, terms + 1) the events' total of their weights times each centred term and the offset;
    #: and the same times the trend.
    events: Floats
    #: (1 or 3, terms, terms) Σ risk · the guide's cumulative hazard · xxᵀ; and the same with each
    #: of the guide's steps times the trend, and times its square.
    grams: Floats
    #: (2, terms) each centred term's least value, and the negative of its greatest.
    least: Floats
    tally: Tally = field(default_factory=Tally)
    #: For each factor, (levels, 2) its rows without an event and with one.
    levels: Mapping[str, Ints] = field(default_factory=dict)
    #: What `RiskScan.guided` gives for the first cells, while they stay as they are.
    guided: tuple[int, Floats] = field(default_factory=lambda: (-1, np.empty(0)))


@dataclass(frozen=True)
class RiskScan(Pass[RiskSums]):
    problem: Problem
    #: How many of the design's columns are dense.
    dense: int
    #: (terms,) each, in the design's order. A sparse column's centre is 0.
    coefficients: Floats
    centre: Floats
    #: How far a term typically lies from its centre, when it does.
    spreads: Floats
    level: float
    #: Without one there are no Gram matrices.
    guide: Hazard | None = None
    #: (the guide's times,) the function of time for the test of proportional hazards.
    trend: Floats | None = None
    #: Where the times' rounding sets out from, and the cells that it aims at.
    shift: int = 0
    cells: int = CELLS
    #: As `Spells.of` takes it.
    lead: float = 0.0
    #: Of the Gram matrices of one block of rows.
    precision: Any = np.float64
    #: Whether an earlier scan found no value missing, so that this one need not search for NaN.
    is_complete: bool = False

    @cached_property
    def request(self) -> Request:
        recipe = self.problem.recipe
        rows = min(tuning.BATCH_ROWS, tuning.BATCH_NUMBERS // max(recipe.cells_per_row, 1))
        return replace(recipe.model.request(), most_rows=max(rows, 100))

    def start(self) -> RiskSums:
        terms, count = len(self.centre), 1 if self.trend is None else 3
        return RiskSums(
            TimeSums.empty(_lanes(terms + 1), self.shift, self.cells),
            np.zeros((2, terms + 1)),
            np.zeros((count, terms, terms)),
            np.full((2, terms), np.inf),
        )

    def add(self, summary: RiskSums, batch: Batch) -> RiskSums:
        recipe = self.problem.recipe
        trusted = recipe.plain_columns if self.is_complete else ()
        for piece in batch.pieces(self.request.most_rows):  # some readers give longer batches
            self.add_block(summary, Block(recipe, *usable(piece, recipe.model, trusted)))
        return summary

    def add_block(self, sums: RiskSums, block: Block, copies: Floats | None = None) -> RiskSums:
        """`copies` says how many of the table's rows each of a sample's stands for."""
        sums.tally = sums.tally.merge(block.tally)
        if not len(block):
            return sums
        observed, recipe = block.observations(self.problem.settings.family), block.recipe
        design, spells = observed.design, Spells.of(recipe, block.rows, observed, self.lead)
        if copies is not None:
            spells = spells._replace(weights=spells.weights * copies, counts=spells.counts * copies)
        codes = sums.times.add(strata_of(recipe, block.rows), spells)
        guided = self._guided_so_far(sums)
        self._add_risks(sums, design, observed.offset, spells, codes, guided)
        by_level = {
            text: np.bincount(
                2 * np.asarray(block.coded[text]) + (spells.events > 0), minlength=2 * len(levels)
            ).reshape(-1, 2)
            for text, levels in recipe.levels.items()
            if text in recipe.model.factors
        }
        sums.levels = added(sums.levels, by_level)
        return sums

    @np.errstate(over="ignore", invalid="ignore")  # a step that overflows is taken back
    def _add_risks(
        self,
        sums: RiskSums,
        design: Design,
        offset: Floats,
        spells: Spells,
        codes: list[Ints],
        guided: Floats,
    ) -> None:
        d, cells = len(design.dense), sums.times.cells.values
        sparse = replace(design, dense=[])
        rest = offset - self.level
        if design.sparse_width:
            rest += sparse.times(self.coefficients[d:])
        starts = codes[1] if len(codes) > 1 else codes[0][:0]
        rows = RiskRows(rest, plain(spells.weights), plain(spells.events), codes[0], starts)
        # A column of ones gives the risk itself, and columns of zeros fill the last lanes.
        spare = _lanes(d) - d - 1
        columns = [constant(1.0, design.size), *design.dense, *[constant(0.0, design.size)] * spare]
        point, totals = (
            np.pad(x, ((0, 0), (1, spare)))
            for x in (
                [self.centre[:d], self.coefficients[:d]],
                np.r_[np.zeros((2, d)), sums.least[:, :d]],
            )
        )
        out = np.empty((3 + len(sums.grams), design.size))
        at = addresses(columns, design.size, [np.float64])
        add_risks(at, point, rows, guided, cells, RISK, totals, out)
        totals = totals[:, 1 : 1 + d]
        risks, weights, _, *expected = out
        sums.events[:, :d] += totals[:2]
        sums.events[0, -1] += 0.0 if is_constant(offset) and not offset[0] else weights @ offset
        sums.least[:, :d] = totals[2:]
        if design.sparse_width:
            sums.events[:, d:-1] += sparse.total(out[1:3], np.empty(0))
            sums.least[:, d:] = np.minimum(
                sums.least[:, d:], np.c_[[1, -1]] * np.array(sparse.ranges())
            )
            for each in codes:
                first = each.astype(np.intp) * cells.shape[1] + RISK + 1 + d
                for slots, values in zip(design.slots, design.values, strict=True):
                    np.add.at(cells.reshape(-1), first + slots, risks * values)
        if self.guide is not None and design.width:
            sums.grams += self._grams(design, expected)

    def _grams(self, design: Design, weights: list[Floats]) -> Floats:
        (geometry, sweeper), zeros = self._sweeper, constant(0.0, design.size)
        sums, scales = geometry.zero_sums(len(weights)), np.ones(design.width)
        if len(sweeper.add(design, [zeros, zeros, *weights], sums, limit=0.0).drawn):
            return np.full(1, np.inf)
        scales[: len(design.dense)] = np.diag(geometry.whitening)
        return np.array([sums.gram(k) for k in range(len(weights))]) / np.outer(scales, scales)

    @cached_property
    def _sweeper(self) -> tuple[Geometry, Sweeper]:
        whitening: Floats = np.diag(2.0 ** -np.round(np.log2(self.spreads[: self.dense])))
        metric = np.eye(len(self.centre))
        geometry = Geometry(self.centre[: self.dense], whitening, metric, self.precision)
        return geometry, Sweeper(geometry)

    def _guided_so_far(self, sums: RiskSums) -> Floats:
        (shift, known), times = sums.guided, sums.times
        if shift != times.shift:
            known = np.empty((0, 1 + len(sums.grams)))
        if len(known) < len(times.cells):
            known = np.r_[known, self.guided(times, times.listed(len(known)))]
        sums.guided = times.shift, known
        return known

    def places(self, times: TimeSums, strata: Ints, keys: Ints) -> Places:
        """Of these cells in the guide."""
        guide = self.guide
        assert guide is not None
        lost = guide.shift - times.shift
        if guide.labels:
            strata = guide.numbering.codes_of(times.strata.numbering)[strata]
        keys = keys >> lost if lost >= 0 else ((keys + 1) << -lost) - 1
        return guide.places(strata, keys)

    @cached_property
    def _steps(self) -> tuple[Floats, Floats]:
        """(the guide's times, 1 or 3) its steps times each power of the trend, and their totals."""
        assert self.guide is not None
        powers = 1.0 if self.trend is None else self.trend[:, None] ** np.arange(3)
        return self.guide.totals(steps := self.guide.steps[:, None] * powers), steps

    def guided(self, times: TimeSums, cells: TimeCells) -> Floats:
        """(cells, 2 or 4) the trend, and the cumulative hazard for each Gram matrix."""
        if self.guide is None:
            return np.zeros((len(cells.keys), 2))
        places = self.places(times, cells.strata, cells.keys)
        trend = 0.0 * places.latest if self.trend is None else self.trend[places.latest]
        return np.column_stack([trend, self.guide.at(places, cells.kinds, *self._steps)])

    def guided_by_kind(self, places: Places) -> Floats:
        """(kinds + 1, places) the guide's hazard for each kind of cell, and after the time."""
        assert self.guide is not None
        totals, steps = (each[:, 0] for each in self._steps)
        return np.array([self.guide.at(places, kind, totals, steps) for kind in (0, 1, 2, None)])

    @np.errstate(over="ignore", invalid="ignore")
    def merge(self, first: RiskSums, second: RiskSums) -> RiskSums:
        return RiskSums(
            first.times.merge(second.times),
            first.events + second.events,
            first.grams + second.grams,
            np.minimum(first.least, second.least),
            first.tally.merge(second.tally),
            added(first.levels, second.levels),
        )


def _lanes(terms: int) -> int:
    """The columns of a risk and its products with these terms, in whole vectors."""
    return padded(1 + terms, LANES)
