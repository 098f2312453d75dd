"""The scan: batches come in, and the table's sums at one point go out, with a subsample.

A row whose score is very high or overflows is *outlying*: an outlier, say, or a row of a level that
the pilot never saw. The expansion cannot be trusted for it, so it stays out of the sums, and is
kept in a stratum of its own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from dsub.arrays import Floats
from dsub.core import tuning
from dsub.core.null_model import NullSums
from dsub.core.sums import Sums
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.errors import DsubError
from dsub.formula.block import Block
from dsub.formula.factors.levels import by_value
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.formula.survey import Findings, Survey
from dsub.linalg.design import Stored
from dsub.linalg.kernel_types import OUTLYING_SCORE, Drawing, KernelLoss, KernelSums
from dsub.linalg.matrix import added, in_blocks
from dsub.linalg.moments import Factor, Folds, Sweeper, Swept
from dsub.sampling.keys import stream, uniforms
from dsub.sampling.reservoir import Reservoir, Subsample
from dsub.structures.dense.scores import Scoring
from dsub.structures.dense.terms import BatchSums, by_compiled_loss, by_given_terms

#: The stratum of the rows that are in the sums. The outlying rows are in stratum 1.
ORDINARY = 0


@dataclass(frozen=True)
class ScanSummary:
    reservoir: Reservoir
    sums: KernelSums
    #: (predictors, terms) over centred columns. With one predictor `sums` holds it instead.
    gradients: Floats
    tally: Tally = field(default_factory=Tally)
    scalars: Mapping[str, float] = field(default_factory=dict)
    #: The levels of the rows used, which may be others than the scan's recipe has.
    levels: Findings = field(default_factory=Findings)
    #: (levels,) for each of `Family.rates`, over the scoring's `summed_factors` in turn.
    level_sums: Mapping[str, Floats] = field(default_factory=dict)
    #: The totals of `NullSums`, over all the rows used.
    null: Floats | float = 0.0

    def subsample(self) -> Subsample:
        reservoir = self.reservoir.thinned()
        if not len(reservoir.entries):
            raise DsubError("the subsample came out empty. Raise n= (--n), or leave it out.")
        is_whole = len(reservoir.entries) == self.tally.used
        probabilities = np.ones(self.tally.used) if is_whole else reservoir.probabilities()
        strata = reservoir.entries["stratum"]
        return Subsample(reservoir.rows(), strata, probabilities, 1 / probabilities)


@dataclass(frozen=True)
class Scan(Pass[ScanSummary]):
    recipe: Recipe
    scoring: Scoring
    #: How many ordinary rows are kept, and how many outlying ones beside them.
    size: int
    outlying_size: int
    seed: int
    #: Each scan of a fit has its own name, and so its own random numbers.
    stage: str

    @cached_property
    def request(self) -> Request:
        rows = min(
            tuning.BATCH_ROWS,
            tuning.BATCH_NUMBERS // self.recipe.cells_per_row,
            tuning.BATCH_CURVATURES // self.scoring.family.predictors**2,
        )
        return replace(self.recipe.model.request(), most_rows=max(rows, 100))

    @cached_property
    def _sweeper(self) -> Sweeper:
        scoring = self.scoring
        is_single = scoring.family.predictors == 1
        return Sweeper(scoring.geometry, scoring.coefficients if is_single else None)

    @cached_property
    def _survey(self) -> Survey:
        return Survey.recounting(self.recipe)

    def empty_reservoir(self) -> Reservoir:
        return Reservoir.empty([self.size, self.outlying_size], [self.scoring.limit, np.inf])

    def start(self, folds: int = 1) -> ScanSummary:
        scoring, count = self.scoring, self.scoring.family.predictors
        return ScanSummary(
            self.empty_reservoir(),
            scoring.geometry.zero_sums(len(scoring.grams) * count * (count + 1) // 2, folds),
            np.zeros((count, len(scoring.geometry.metric))),
        )

    def add(self, summary: ScanSummary, batch: Batch) -> ScanSummary:
        for piece in batch.pieces(self.request.most_rows):  # some readers give longer batches
            summary = self.added(summary, piece)[0]
        return summary

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")  # such rows are outlying
    def added(
        self, summary: ScanSummary, batch: Batch, folds: Folds | None = None
    ) -> tuple[ScanSummary, BatchSums]:
        """With `folds`, the kernel keeps their sums apart, and a kept row's "cell" is its fold."""
        sweep = partial(self._sweep, batch, folds, float(summary.reservoir.limits[ORDINARY]))
        arguments = batch, self.recipe, self.scoring, sweep, summary.sums, summary.tally
        new = by_compiled_loss(*arguments) or by_given_terms(*arguments)
        block, rows, swept = new.block, new.block.rows, new.swept
        outlying = ~(swept.scores < OUTLYING_SCORE)
        reservoir = summary.reservoir.offer(
            rows,
            swept.drawn,
            batch.size,
            uniform=uniforms(self.seed, self.stage, batch, rows.index[swept.drawn]),
            score=np.where(outlying, 1.0, swept.scores),
            stratum=outlying.astype(np.int32),
            cell=folds.numbers[rows.index[swept.drawn]] if folds else 0,
        )
        counts = zip(block.coded.items(), swept.counts, strict=True)
        counted = {text: by_value(coded.values, each) for (text, coded), each in counts}
        return ScanSummary(
            reservoir,
            summary.sums,
            summary.gradients + new.gradients,
            summary.tally.merge(block.tally),
            added(summary.scalars, new.scalars),
            self._survey.merge(summary.levels, self._survey.levels_in(rows, counted)),
            added(summary.level_sums, self._level_sums(block, swept)),
            summary.null + new.null,
        ), new

    def _sweep(
        self,
        batch: Batch,
        folds: Folds | None,
        limit: float,
        block: Block,
        design: Stored,
        loss: KernelLoss,
        columns: Sequence[Floats],
        sums: KernelSums,
    ) -> Swept:
        scoring, numbers = self.scoring, stream(self.seed, self.stage, batch)
        drawing = Drawing(scoring.base, limit, numbers, block.rows.index, forced=block.new)
        factors = [
            Factor(coded.index, len(coded.values), text in scoring.summed_factors)
            for text, coded in block.coded.items()
        ]
        used = folds and folds._replace(numbers=folds.numbers[block.rows.index])
        return self._sweeper.sweep(
            design, loss, columns, drawing, sums, factors, len(scoring.rates), used
        )

    def _level_sums(self, block: Block, swept: Swept) -> dict[str, Floats]:
        """From sums by the batch's own codes to sums by level."""
        by_code, levels = dict(zip(block.coded, swept.rates, strict=True)), self.recipe.levels

        def total(text: str, rate: int) -> Floats:
            places = np.maximum(block.coded[text].places, 0)  # other values' sums are 0
            return np.asarray(np.bincount(places, by_code[text][:, rate], len(levels[text])), float)

        return {
            name: np.concatenate([total(text, rate) for text in self.scoring.summed_factors])
            for rate, name in enumerate(self.scoring.rates)
        }

    def null_sums(self, totals: Floats | float) -> NullSums | None:
        intercept, family = self.scoring.null_intercept, self.scoring.family
        return None if intercept is None else NullSums(intercept, np.asarray(totals), family)

    def merge(self, first: ScanSummary, second: ScanSummary) -> ScanSummary:
        return ScanSummary(
            first.reservoir.merge(second.reservoir),
            first.sums.merge(second.sums),
            first.gradients + second.gradients,
            first.tally.merge(second.tally),
            added(first.scalars, second.scalars),
            self._survey.merge(first.levels, second.levels),
            added(first.level_sums, second.level_sums),
            first.null + second.null,
        )

    def totals(self, summary: ScanSummary) -> Sums:
        """In the coordinates of the scan's geometry."""
        geometry, sums, names = self.scoring.geometry, summary.sums, self.scoring.grams
        gradients, dense = summary.gradients.copy(), len(geometry.centre)
        gradients[:, :dense] = gradients[:, :dense] @ geometry.whitening
        numbers = np.arange(len(sums.dense)).reshape(len(names), -1)
        grams = {
            name: in_blocks([sums.gram(number) for number in block_numbers])
            for name, block_numbers in zip(names, numbers, strict=True)
        }
        return Sums((gradients + geometry.gradient(sums)).ravel(), grams, summary.scalars)
