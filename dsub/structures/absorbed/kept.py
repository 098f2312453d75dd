"""The rows and levels that are not dropped: their order, their sums, and their dummies' rank."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsub.arrays import Bools, Floats, Ints
from dsub.formula.rows import Tally
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.connected import Forests, Sets, forests_of
from dsub.structures.absorbed.dropping import Dropped
from dsub.structures.absorbed.dummies import Reduced
from dsub.structures.absorbed.level_table import LevelTable
from dsub.structures.absorbed.newton import Newton
from dsub.structures.absorbed.working import KEPT


@dataclass(frozen=True)
class Kept:
    """It is the same for every equation that is made of one pass's columns."""

    tally: Tally
    sets: Sets
    connected_sets: int
    rank: int
    #: For each set of effects, the places of its sorted levels, and the columns that name them.
    orders: Sequence[Ints]
    labels: Sequence[Sequence[pa.Array]]
    #: Each term's weighted sum, and (terms + 1,) each column's sum of squares about its mean. A
    #: model with no constant and no effects has them about 0.
    sums: Mapping[str, float]
    squares: Floats
    #: The singletons' part of the likelihood's "jacobian".
    lost_jacobian: float
    #: The labels of all levels. A misspelt one is often dropped, as a singleton.
    all_labels: Sequence[pa.Table]

    @classmethod
    def of(
        cls, newton: Newton, gone: Dropped, forests: Forests | None, labels: Sequence[pa.Table]
    ) -> Kept:
        table, kept = newton.table, gone.removals == KEPT
        for blocks in table.blocks:  # a slope goes with its level's intercept
            kept[blocks.places] = np.tile(kept[blocks.spans[0]], len(blocks.sets))
        intercepts = table.intercepts
        joined = kept[: len(intercepts.weights)]
        sets = Sets.of(forests or forests_of(intercepts, joined), intercepts.spans, joined)
        codes = [sorted_levels(x, kept[span]) for x, span in zip(labels, table.spans, strict=True)]
        singletons = len(gone.singletons)
        weight, sums, squares = _moments(newton, gone)
        totals = sums + weight * newton.point.centre
        # Without a constant nothing was centred.
        raw = not table.blocks
        return cls(
            table.sums.tally.merge(Tally(uninformative=Counter(singletons=singletons))),
            sets,
            sets.overall(),
            _rank(table, sets, kept, singletons),
            [order + span.start for order, span in zip(codes, table.spans, strict=True)],
            [
                [column.combine_chunks() for column in names.take(order).columns]
                for names, order in zip(labels, codes, strict=True)
            ],
            dict(zip(newton.problem.names, totals.tolist(), strict=False)),
            squares if raw else squares - sums**2 / weight,
            float(np.log(gone.singletons[:, 0].clip(1e-300)).sum()) / 2,
            labels,
        )


def _moments(newton: Newton, gone: Dropped) -> tuple[float, Floats, Floats]:
    """The rows' weight, and the sums and squares of the columns about the first pass's centre."""
    table, scalars, width = newton.table, newton.table.sums.scalars, newton.terms + 1
    if "sums" in scalars:
        return scalars["weight"], scalars["sums"], scalars["squares"]
    weights, lost = gone.singletons[:, 0], gone.singletons[:, 1 : 1 + width]
    sums = table.columns[min(table.spans[: table.factors], key=lambda x: x.stop - x.start), :width]
    squares = np.diag(table.sums.gram)[:width] - (1 / weights) @ lost**2
    return table.weight - weights.sum(), sums.sum(axis=0) - lost.sum(axis=0), squares


def _rank(table: LevelTable, sets: Sets, kept: Bools, singletons: int) -> int:
    """Three factors can share more than any two of them do, and so can a slope and a factor."""
    intercepts = [x.sets[0] for x in table.blocks if x.sets[0] < table.factors]
    bound = sets.rank(intercepts) + sum(
        int(np.maximum(x.ranks - (x.sets[0] in intercepts), 0) @ kept[x.spans[0]])
        for x in table.blocks
        if x.sets[-1] >= table.factors
    )
    if (table.factors > 2 or table.has_slopes) and table.pair_weights is not None:
        reduced = Reduced(table)
        if len(reduced.rest) <= limits.EXACT_RANK_LEVELS:
            return min(reduced.rank() - singletons, bound)
    return bound


def sorted_levels(labels: pa.Table, kept: Bools) -> Ints:
    if labels.num_columns == 1 and pa.types.is_integer(labels.schema[0].type):
        codes: Ints = np.argsort(labels.column(0).to_numpy())  # several times as quick
    else:
        order = pc.sort_indices(labels, [(name, "ascending") for name in labels.column_names])
        codes = order.to_numpy().astype(np.int64)
    return codes[kept[codes]]
