"""The scan of a cross-validation: sums for each fold of the rows, and one subsample for all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dsub.arrays import Floats, Ints, counting
from dsub.core.sums import Sums
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.formula.expressions.evaluate import hashed
from dsub.formula.model import Model
from dsub.formula.rows import filtered, repeats_of
from dsub.linalg.kernel_types import KernelSums
from dsub.linalg.moments import Folds
from dsub.sampling.keys import uniforms
from dsub.sampling.reservoir import Reservoir
from dsub.structures.dense.scan import Scan, ScanSummary


@dataclass(frozen=True)
class FoldSummary:
    #: Each row's fold is its "cell".
    reservoir: Reservoir
    #: With an empty reservoir, and with the kernel's sums for each fold.
    whole: ScanSummary
    #: (folds, 2) the loss and the observations, and (folds, predictors, terms) as in `ScanSummary`.
    totals: Floats
    gradients: Floats


@dataclass(frozen=True)
class FoldScan(Pass[FoldSummary]):
    scan: Scan
    count: int

    @property
    def request(self) -> Request:
        return self.scan.request

    def start(self) -> FoldSummary:
        whole = self.scan.start(self.count)
        gradients = np.zeros((self.count, *whole.gradients.shape))
        return FoldSummary(whole.reservoir, whole, np.zeros((self.count, 2)), gradients)

    def add(self, summary: FoldSummary, batch: Batch) -> FoldSummary:
        return reduce(self._add, batch.pieces(self.request.most_rows), summary)

    def _add(self, summary: FoldSummary, batch: Batch) -> FoldSummary:
        scan, count, model = self.scan, self.count, self.scan.recipe.model
        folds = Folds(dealt(batch, model, scan.seed, count), count)
        whole, new = scan.added(replace(summary.whole, reservoir=summary.reservoir), batch, folds)
        own, terms, gradients = folds.numbers[new.block.rows.index], new.terms, summary.gradients
        losses = np.bincount(own, terms.scalars["loss"], count) if terms else new.swept.losses
        totals = np.c_[losses, np.bincount(own, repeats_of(new.block.rows, model), count)]
        if terms and terms.slope.ndim > 1:
            design, centre = (
                new.block.observations(scan.scoring.family).design,
                scan.scoring.geometry.centre,
            )
            places = (np.flatnonzero(own == fold) for fold in range(count))
            gradients = gradients + [
                design.take(x).total(terms.slope[:, x], centre) for x in places
            ]
        emptied = replace(whole, reservoir=summary.whole.reservoir)
        return FoldSummary(whole.reservoir, emptied, summary.totals + totals, gradients)

    def merge(self, first: FoldSummary, second: FoldSummary) -> FoldSummary:
        return FoldSummary(
            first.reservoir.merge(second.reservoir),
            self.scan.merge(first.whole, second.whole),
            first.totals + second.totals,
            first.gradients + second.gradients,
        )

    def totals(self, summary: FoldSummary) -> tuple[Sums, ...]:
        """Each fold's gradient, Hessian, loss and number of observations."""

        def of_fold(own: KernelSums, gradients: Floats, totals: Floats) -> Sums:
            sums = self.scan.totals(replace(summary.whole, sums=own, gradients=gradients))
            scalars = dict(zip(("loss", "observations"), totals.tolist(), strict=True))
            return Sums(sums.gradient, {"hessian": sums.grams["hessian"]}, scalars)

        by_fold = summary.whole.sums.split(self.count)
        return tuple(map(of_fold, by_fold, summary.gradients, summary.totals))

    def total(self, summary: FoldSummary) -> ScanSummary:
        """What the plain scan would have given."""
        sums = reduce(KernelSums.merge, summary.whole.sums.split(self.count))
        return replace(summary.whole, sums=sums, reservoir=summary.reservoir.thinned())


def dealt(batch: Batch, model: Model, seed: int, folds: int) -> Ints:
    """(rows,) each one's fold, which is the same in every scan. A cluster stays together."""
    if not model.clusters:
        numbers = uniforms(seed, "folds", batch, counting(batch.size))
    else:
        way, numbers = model.clusters[0], np.zeros(batch.size)
        rows = filtered(batch, model).complete(way.columns, optional=model.optional)[0]
        if len(rows):
            ids = hashed(model.scope(rows.columns, len(rows), {}).groups(way))
            numbers[rows.index] = uniforms(seed, "folds", None, ids.to_numpy())
    return (numbers * folds).astype(np.int8)
