"""Connected sets of levels: pairs of levels go in, and the rank of the dummies comes out.

Within a set that the rows of two factors join, a constant can move from one factor's effects to the
other's. So each set costs one degree of freedom less than its levels.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dsub.arrays import Bools, Ints
from dsub.compiling import Array, compiled
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.families.base import Family
from dsub.formula.recipe import Recipe
from dsub.structures.absorbed.level_table import LevelTable
from dsub.structures.absorbed.pairs import Pairs
from dsub.structures.absorbed.working import KEPT, Point, factors_of, working

#: For each two factors, (levels,) each level's parent in a forest whose trees are the sets.
Forests = Mapping[tuple[int, int], Ints]


def _unjoined(spans: Sequence[slice]) -> Forests:
    twos = combinations(range(len(spans)), 2)
    return {two: np.arange(spans[-1].stop, dtype=np.int32) for two in twos}


def _join(parents: Ints, pairs: Pairs, kept: Bools) -> None:
    _unite(parents, pairs.starts, pairs.columns, pairs.row_levels, pairs.column_levels, kept)


def forests_of(table: LevelTable, kept: Bools) -> Forests:
    forests, places = _unjoined(table.spans), np.arange(len(kept), dtype=np.int32)
    for (first, second), pairs in (table.pair_weights or {}).items():
        placed = pairs.renumbered(places[table.spans[first]], places[table.spans[second]])
        _join(forests[first, second], placed, kept)
    return forests


@dataclass(frozen=True)
class Joining(Pass[Forests]):
    """The same forests from the rows themselves, where there are no pair tables."""

    recipe: Recipe
    family: Family
    point: Point

    @property
    def request(self) -> Request:
        return self.recipe.model.request()

    def start(self) -> Forests:
        return _unjoined(self.point.spans[: factors_of(self.recipe.model.formula)])

    def add(self, summary: Forests, batch: Batch) -> Forests:
        for work in working(batch, self.recipe, self.family, self.point):
            for (first, second), parents in summary.items():
                pairs = Pairs.of_rows(work.places[first], work.places[second], None)
                _join(parents, pairs, self.point.removals == KEPT)
        return summary

    def merge(self, first: Forests, second: Forests) -> Forests:
        both = {two: parents.copy() for two, parents in first.items()}
        for two, parents in second.items():
            links = Pairs.of_rows(np.arange(len(parents), dtype=np.int32), parents, None)
            _join(both[two], links, self.point.removals == KEPT)
        return both


@dataclass(frozen=True)
class Sets:
    """The connected sets of the levels that are kept."""

    spans: Sequence[slice]
    kept: Bools
    #: For each two factors, (levels,) a level that stands for each level's set.
    roots: Forests

    @classmethod
    def of(cls, forests: Forests, spans: Sequence[slice], kept: Bools) -> Sets:
        return cls(spans, kept, {two: _roots(parents) for two, parents in forests.items()})

    def levels(self, factor: int) -> int:
        return int(self.kept[self.spans[factor]].sum())

    def count(self, first: int, second: int) -> int:
        roots, span = self.roots[min(first, second), max(first, second)], self.spans[second]
        return len(np.unique(roots[span][self.kept[span]]))

    def overall(self) -> int:
        """The sets that no factor joins."""
        parents = np.arange(len(self.kept), dtype=np.int32)
        for roots in self.roots.values():
            _join(
                parents,
                Pairs.of_rows(np.arange(len(roots), dtype=np.int32), roots, None),
                self.kept,
            )
        return len(np.unique(_roots(parents)[self.kept])) if self.roots else 1

    def rank(self, factors: Iterable[int]) -> int:
        """Of these factors' dummies: exact for two, and for more an upper bound, as in reghdfe."""
        waiting, rank = list(factors), 0
        shared = dict.fromkeys(waiting, 0)
        while waiting:
            waiting.remove(factor := max(waiting, key=shared.__getitem__))
            rank += self.levels(factor) - shared[factor]
            shared |= {other: max(shared[other], self.count(factor, other)) for other in waiting}
        return rank


@compiled
def _root(parents: Array, level: int) -> int:
    while parents[level] != level:
        parents[level] = parents[parents[level]]
        level = parents[level]
    return level


@compiled
def _unite(
    parents: Array, starts: Array, columns: Array, rows: Array, column_levels: Array, kept: Array
) -> None:
    for row in range(len(rows)):
        for entry in range(starts[row], starts[row + 1]):
            one, other = rows[row], column_levels[columns[entry]]
            if kept[one] and kept[other]:
                one, other = _root(parents, one), _root(parents, other)
                parents[min(one, other)] = max(one, other)


@compiled
def _roots(parents: Array) -> Array:
    roots = parents.copy()
    for level in range(len(roots)):
        roots[level] = _root(roots, level)
    return roots
