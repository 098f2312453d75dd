"""The scores of Cox's model (Lin and Wei, "The robust inference for the Cox proportional hazards
model"). A row's is its residual times its terms, less the same for the means of its risk sets."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsub.arrays import Floats, Ints, plain
from dsub.compiling import Array, compiled
from dsub.core.covariance import RowScores
from dsub.data.table import Batch
from dsub.formula.block import Block
from dsub.formula.factors.numbering import Keys, Numbering, keys_of
from dsub.linalg.matrix import Matrix
from dsub.results.survival.hazard import Hazard
from dsub.results.survival.times import ENTRY, EVENT, Spells, strata_of, time_keys
from dsub.structures.cox.newton import CoxStep
from dsub.structures.cox.risk_sets import RiskSets
from dsub.structures.cox.scan import RiskScan


@dataclass(frozen=True)
class Scores:
    #: At the estimate.
    scan: RiskScan
    hazard: Hazard
    #: The cells of the last scan, and for each its cumulative hazard. A last one has only zeros.
    cells: Numbering
    cumulative: Floats
    #: (terms, cells, 2) that hazard times the means, and the mean that an event is compared with.
    means: Floats

    @classmethod
    def of(cls, scan: RiskScan, newton: CoxStep, sets: RiskSets) -> Scores:
        """The means are from before the last step, and the hazard is that of `sets`, after it."""
        (compared, steps, less), hazard = newton.sets.score_steps(), sets.hazard
        ratios = np.where(hazard.steps > 0, hazard.steps / newton.sets.hazard.steps, 0.0)[:, None]
        steps, codes, count = steps * ratios, sets.grid.codes, len(sets.sums.cells) + 1
        totals, cumulative = hazard.totals(steps), np.zeros(count)
        means = np.zeros((2, count, sets.terms))
        cumulative[codes], means[1, codes[EVENT]] = sets.cumulative(), compared
        for kind, shares in enumerate(hazard.shares):
            means[0, codes[kind]] = totals - (1 - shares)[:, None] * steps
        means[0, codes[EVENT]] -= less * ratios
        cumulative[-1] = means[:, -1] = 0.0
        return cls(scan, hazard, sets.sums.cells.numbering, cumulative, plain(means.T))

    def __call__(self, batch: Batch) -> Iterator[RowScores]:
        scan, recipe = self.scan, self.scan.problem.recipe
        if not len(block := Block.of(batch, recipe)):
            return
        observed = block.observations(scan.problem.settings.family)
        strata: Ints = np.zeros(len(block), np.int32)
        start, stop, events, *_ = Spells.of(recipe, block.rows, observed, scan.lead)
        if labels := strata_of(recipe, block.rows):
            strata = self.hazard.numbering.find(keys_of(labels))

        def codes(times: Floats, kinds: Floats | int) -> Ints:
            words = 4 * time_keys(times, self.hazard.shift) + np.asarray(kinds, np.int64)
            return self.cells.find(Keys(words, strata))

        design, stops = observed.design, codes(stop, events)
        starts = np.full_like(stops, -1) if start is None else codes(start, ENTRY)
        x = design.full_matrix().T if design.sparse_width else design.dense_matrix().T
        x = np.ascontiguousarray(x)
        x -= scan.centre[:, None]
        risks = observed.weights * np.exp(scan.coefficients @ x + observed.offset - scan.level)
        slopes = risks * (self.cumulative[stops] - self.cumulative[starts])
        slopes -= observed.weights * events
        _to_scores(x, slopes, risks, plain(observed.weights), stops, starts, self.means)
        yield RowScores.written_out(block.rows, Matrix(x.T, None), observed.repeats)


@compiled
def _to_scores(
    x: Array, slopes: Array, risks: Array, weights: Array, stops: Array, starts: Array, means: Array
) -> None:
    for j in range(len(x)):
        column, own = x[j], means[j]
        for i in range(len(column)):
            met = own[stops[i], 0] - own[starts[i], 0]
            column[i] = slopes[i] * column[i] + weights[i] * own[stops[i], 1] - risks[i] * met
