"""The scan of a cross-validation: sums for each fold of the rows, and one subsample for all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dsub.arrays import Ints, counting
from dsub.core import tuning
from dsub.core.sums import Sums
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.formula.expressions.evaluate import hashed
from dsub.formula.model import Model
from dsub.formula.rows import filtered
from dsub.sampling.keys import uniforms
from dsub.sampling.reservoir import Reservoir
from dsub.structures.dense.scan import Scan, ScanSummary


@dataclass(frozen=True)
class FoldSummary:
    #: Each row's fold is its "cell".
    reservoir: Reservoir
    #: With empty reservoirs.
    folds: tuple[ScanSummary, ...]


@dataclass(frozen=True)
class FoldScan(Pass[FoldSummary]):
    scan: Scan
    count: int

    @property
    def request(self) -> Request:
        """Each fold's part of a batch has a fixed cost, so a wide table's batches are longer."""
        usual = self.scan.request
        rows = min(2 * usual.most_rows, tuning.BATCH_ROWS)
        return replace(usual, most_rows=rows, room=2)

    def start(self) -> FoldSummary:
        folds = tuple(self.scan.start() for _ in range(self.count))
        return FoldSummary(self.scan.empty_reservoir(), folds)

    def add(self, summary: FoldSummary, batch: Batch) -> FoldSummary:
        numbers, empty = (
            dealt(batch, self.scan.recipe.model, self.scan.seed, self.count),
            self.scan.empty_reservoir(),
        )
        order = np.argsort(numbers, kind="stable")
        ends = np.cumsum(np.bincount(numbers, minlength=self.count)).tolist()
        in_order, folds = batch.taken(order), list(summary.folds)
        drawn = replace(empty, limits=summary.reservoir.limits)
        for fold, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
            if start < end:
                added = self.scan.add(
                    replace(folds[fold], reservoir=drawn), in_order.sliced(start, end)
                )
                drawn, folds[fold] = added.reservoir, replace(added, reservoir=empty)
        entries = drawn.entries.copy()
        entries["row"] = order[entries["row"]]
        entries["cell"] = numbers[entries["row"]]
        table = None if drawn.table is None else drawn.table.combine_chunks()
        kept = summary.reservoir.merge(replace(drawn, entries=entries, table=table))
        return FoldSummary(kept, tuple(folds))

    def merge(self, first: FoldSummary, second: FoldSummary) -> FoldSummary:
        folds = tuple(map(self.scan.merge, first.folds, second.folds))
        return FoldSummary(first.reservoir.merge(second.reservoir), folds)

    def totals(self, summary: FoldSummary) -> tuple[Sums, ...]:
        """Each fold's gradient, Hessian, loss and number of observations."""

        def of_fold(own: ScanSummary) -> Sums:
            sums = self.scan.totals(own)
            scalars = {
                "loss": sums.scalars.get("loss", 0.0),
                "observations": own.tally.observations,
            }
            return Sums(sums.gradient, {"hessian": sums.grams["hessian"]}, scalars)

        return tuple(map(of_fold, summary.folds))

    def empty_reservoir(self) -> Reservoir:
        return self.scan.empty_reservoir()

    def total(self, summary: FoldSummary) -> ScanSummary:
        """What the plain scan would have given, with the rows drawn in the table's order."""
        kept = summary.reservoir.thinned()
        if kept.table is not None:
            order = np.argsort(kept.entries["row"])
            kept = replace(kept, entries=kept.entries.take(order), table=kept.table.take(order))
        return replace(reduce(self.scan.merge, summary.folds), reservoir=kept)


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
