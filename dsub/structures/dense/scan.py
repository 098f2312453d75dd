"""The scan: batches come in, and the table's sums at one point go out, with a subsample.

A batch goes through the filter, the design matrix, the family's derivatives and the kernel. A row
whose score is very high or overflows is *outlying*: an outlier, say, or a row of a level that the
pilot never saw. The expansion cannot be trusted for it, so it stays out of the sums, and is kept in
a stratum of its own.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dsub.arrays import Floats, Ints, plain
from dsub.core import tuning
from dsub.core.null_model import NullSums
from dsub.core.predicted import predicted
from dsub.core.sums import Sums
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.errors import DsubError
from dsub.families.base import Derivatives, RowTerms
from dsub.families.glm import as_glm
from dsub.families.rowwise import squared_length
from dsub.families.terms import terms_of
from dsub.formula.block import Block
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.formula.survey import Findings, Survey
from dsub.linalg.design import Observations
from dsub.linalg.kernel_types import OUTLYING_SCORE, Drawing, KernelSums
from dsub.linalg.matrix import added, in_blocks, pairs
from dsub.linalg.moments import Sweeper
from dsub.sampling.keys import stream, uniforms
from dsub.sampling.reservoir import Reservoir, Subsample
from dsub.structures.dense.scores import Scoring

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
        return Sweeper(self.scoring.geometry)

    @cached_property
    def _survey(self) -> Survey:
        return Survey.recounting(self.recipe)

    def empty_reservoir(self) -> Reservoir:
        return Reservoir.empty([self.size, self.outlying_size], [self.scoring.limit, np.inf])

    def start(self) -> ScanSummary:
        scoring, count = self.scoring, self.scoring.family.predictors
        return ScanSummary(
            self.empty_reservoir(),
            scoring.geometry.zero_sums(len(scoring.grams) * count * (count + 1) // 2),
            np.zeros((count, len(scoring.geometry.metric))),
        )

    def add(self, summary: ScanSummary, batch: Batch) -> ScanSummary:
        for piece in batch.pieces(self.request.most_rows):  # some readers give longer batches
            summary = self._add(summary, piece)
        return summary

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")  # such rows are outlying
    def _add(self, summary: ScanSummary, batch: Batch) -> ScanSummary:
        scoring, family = self.scoring, self.scoring.family
        block, eta = predicted(
            batch, self.recipe, family, scoring.coefficients, summary.tally, allow_new=True
        )
        rows, observed = block.rows, block.observations(family)
        derivatives = family.derivatives(observed.response, eta)
        terms = terms_of(family, observed, eta, derivatives, scoring.robust)

        curvatures = [pair for weights in terms.grams.values() for pair in pairs(weights)]
        drawing = Drawing(
            self._priorities(block, eta, derivatives),
            scoring.base,
            stream(self.seed, self.stage, batch),
            rows.index,
            float(summary.reservoir.limits[ORDINARY]),
        )
        scores, drawn = self._sweeper.sweep(
            observed.design,
            drawing,
            terms.slope if eta.ndim == 1 else np.zeros(len(rows)),
            np.array(curvatures) if len(curvatures) > 1 else curvatures[0][None],
            summary.sums,
        )
        outlying = ~(scores[drawn] < OUTLYING_SCORE)
        if outlying.any():
            terms = terms.only(scores < OUTLYING_SCORE)

        gradients = summary.gradients
        if eta.ndim > 1:
            gradients = gradients + observed.design.total(terms.slope, scoring.geometry.centre)
        reservoir = summary.reservoir.offer(
            rows,
            drawn,
            batch.size,
            uniform=uniforms(self.seed, self.stage, batch, rows.index[drawn]),
            score=np.where(outlying, 1.0, scores[drawn]),
            stratum=outlying.astype(np.int32),
        )
        return ScanSummary(
            reservoir,
            summary.sums,
            gradients,
            summary.tally.merge(block.tally),
            added(summary.scalars, {name: x.sum() for name, x in terms.scalars.items()}),
            self._survey.merge(summary.levels, self._survey.levels_in(rows)),
            added(
                summary.level_sums,
                self._level_sums(block, eta, derivatives, terms, drawn[outlying]),
            ),
            summary.null + self._null_totals(observed),
        )

    def _null_totals(self, observed: Observations) -> Floats | float:
        if (intercept := self.scoring.null_intercept) is None:
            return 0.0
        has_offset = bool(self.recipe.model.roles.keys() & {"offset", "exposure"})
        family = self.scoring.family
        return NullSums.of(family, observed, intercept, observed.weights, has_offset).totals

    def null_sums(self, totals: Floats | float) -> NullSums | None:
        intercept, family = self.scoring.null_intercept, self.scoring.family
        return None if intercept is None else NullSums(intercept, np.asarray(totals), family)

    def _level_sums(
        self, block: Block, eta: Floats, derivatives: Derivatives, terms: RowTerms, outlying: Ints
    ) -> dict[str, Floats]:
        scoring, observed = self.scoring, block.observations(self.scoring.family)
        sums: dict[str, Any] = {}
        if not scoring.summed_factors:
            return {}
        factors = [
            (block.codes[text].astype(np.intp), len(self.recipe.levels[text]))
            for text in scoring.summed_factors
        ]
        family = as_glm(scoring.family)
        rates = family.rates(observed.response, eta, derivatives, observed.weights, terms)
        for name, rate in rates.items():
            rate[outlying] = 0.0
            sums[name] = np.concatenate(
                [np.bincount(codes, rate, count) for codes, count in factors]
            )
        return sums

    def _priorities(self, block: Block, eta: Floats, derivatives: Derivatives) -> Floats:
        """(rows,) what each row's leverage is multiplied by in its score."""
        from dsub.linalg.kernel import priorities

        scoring, observed, slope = (
            self.scoring,
            block.observations(self.scoring.family),
            derivatives.slope,
        )
        slope = slope if slope.ndim == 1 else np.sqrt(squared_length(slope))
        wanted = scoring.family.priority(observed.response, eta, derivatives)
        arrays = map(plain, (wanted, slope, observed.weights))
        factors = np.empty(len(slope))
        priorities(*arrays, (scoring.misfit, scoring.floor, scoring.gain), factors)
        if scoring.separated:
            factors[slope * slope > tuning.REFUTING_SLOPE * derivatives.curvature] = np.inf
        factors[block.new] = np.inf
        return factors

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
