"""Which levels say nothing of the coefficients: counts go in, and each level's removal comes out.

A level with one row fits that row perfectly. A level whose responses are all 0, or all 1, has an
infinite effect. Dropping either can leave others like it, so this goes on until none is left.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsub.arrays import Bools, Floats, Ints
from dsub.compiling import Array, compiled
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.level_table import LevelTable
from dsub.structures.absorbed.working import KEPT, removal


@dataclass(frozen=True)
class Dropped:
    removals: Ints
    #: Whether the table's sums hold rows that are now dropped.
    is_news: bool
    #: (singleton rows, 1 + columns) of those found from the pair counts: the weight, and that times
    #: the table's columns. With these, least squares need not read the table again.
    singletons: Floats


def dropped(table: LevelTable, removals: Ints, passes: int) -> Dropped:
    """The `removals` so far, with all that the table's counts prove."""
    table = table.intercepts
    removals, slopes = np.split(removals, [len(table.weights)])
    new, singletons = removals.copy(), np.empty((0, 1 + table.columns.shape[1]))
    if table.pair_counts is not None and (table.counts[:, 0] == 1).any():
        peeled, singletons = _without_singletons(table)
        new[peeled & (removals == KEPT)] = removal("singletons", passes)
    for turn in range(1, limits.MOST_TURNS + 1):
        # Under least squares the peeling is complete, and no response lies at a limit.
        is_peeled = table.pair_counts is not None and table.counts.shape[1] == 1
        if is_peeled or not _drop_once(table, new, passes, turn):
            break
    return Dropped(np.r_[new, slopes], bool(table.counts[new != KEPT, 0].any()), singletons)


def _drop_once(table: LevelTable, removals: Ints, passes: int, turn: int) -> bool:
    """With two factors the counts of the rows left are exact. With more they are upper bounds."""
    kept, counts = removals == KEPT, table.counts.copy()
    if not kept.all():
        for channel in range(counts.shape[1]):
            for factor, _, left in _carried(table, kept.astype(float), channel):
                np.minimum(
                    counts[table.spans[factor], channel],
                    left,
                    out=counts[table.spans[factor], channel],
                )
    removals[kept & (counts.min(axis=1) == 0)] = removal("constant", passes, turn)
    removals[kept & (counts[:, 0] <= 1)] = removal("singletons", passes, turn)
    return bool((removals[kept] != KEPT).any())


def _carried(
    table: LevelTable, values: Floats, channel: int = 0
) -> Iterator[tuple[int, int, Floats]]:
    """For each factor and each other: by level, the sum of the other's values over its rows."""
    for (first, second), pairs in (table.pair_counts or {}).items():
        for factor, other in ((first, second), (second, first)):
            sums = np.zeros((len(values[table.spans[factor]]), 1))
            pairs.carry(values[table.spans[other]].reshape(-1, 1), factor == first, sums, channel)
            yield factor, other, sums[:, 0]


def _without_singletons(table: LevelTable) -> tuple[Bools, Floats]:
    """Each level keeps the sum of its rows' places in each factor. Of one row, that names it."""
    counts = table.counts[:, 0].astype(np.int64)
    places, partners = np.arange(len(counts)), np.empty((len(counts), len(table.spans)), np.int64)
    for factor, span in enumerate(table.spans):
        partners[span, factor] = counts[span] * places[span]
        partners[span, :factor] = partners[span, factor + 1 :] = 0
    # The places go in two halves, so that their sums stay exact in floats.
    for shift, half in ((0, places & 0xFFFF), (16, places >> 16)):
        for factor, other, sums in _carried(table, half.astype(float)):
            partners[table.spans[factor], other] += sums.astype(np.int64) << shift
    singletons = _peel(counts, partners, np.column_stack([table.weights, table.columns]))
    return counts == 0, singletons


@compiled
def _peel(counts: Array, partners: Array, sums: Array) -> Array:
    """Take out each row that is alone in a level, until none is. Returns those rows' sums."""
    waiting, taken = np.empty(len(counts), np.int64), np.empty_like(sums)
    row, top, peeled = np.empty(partners.shape[1], np.int64), 0, 0
    for level in range(len(counts)):
        if counts[level] == 1:
            waiting[top], top = level, top + 1
    while top:
        level, top = waiting[top - 1], top - 1
        if counts[level] != 1:
            continue
        for k in range(len(row)):
            row[k] = partners[level, k]
        for k in range(sums.shape[1]):
            taken[peeled, k] = sums[level, k]
        for other in row:
            counts[other] -= 1
            for k in range(sums.shape[1]):
                sums[other, k] -= taken[peeled, k]
            for k in range(len(row)):
                partners[other, k] -= row[k]
            if counts[other] == 1:
                waiting[top], top = other, top + 1
        peeled += 1
    return taken[:peeled]
