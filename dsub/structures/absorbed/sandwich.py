"""The pass for robust and clustered errors: scores go in, and the sandwich's meat comes out.

A row's score is its slope times its terms, less their effects. Several ways of clustering need the
sums of each way and of each combination of ways, and a combination may have as many cells as the
table has rows. So a summary holds only the cells whose hashes lie in a range, which it halves when
it outgrows its budget. The meat is a sum over cells, and later passes take the other ranges.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.families.base import Family
from dsub.formula import doubts
from dsub.formula.factors.keyed import Keyed
from dsub.formula.factors.numbering import combined, keys_of, labels_of
from dsub.formula.recipe import Recipe
from dsub.linalg.roots import root_of
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.working import Point, Working, working

_ALL_HASHES = 2**63 - 1
# A key's share of a hash table, at the least favourable load.
_KEY_BYTES = 54

Ways = tuple[int, ...]


@dataclass
class Cells:
    """The sums of the scores of the cells whose hashes are at most `last`."""

    totals: Keyed
    last: int = _ALL_HASHES

    def cut(self, last: int) -> Cells:
        if last >= self.last:
            return self
        return Cells(self.totals.only(self.totals.numbering.keys().hashes() <= last), last)

    def within(self, budget: int, first: int) -> Cells:
        cells = self
        while cells.totals.values.nbytes + _KEY_BYTES * len(cells.totals) > budget:
            cells = cells.cut((first + cells.last) // 2)
        return cells


@dataclass
class Scores:
    #: The root of Σ score · scoreᵀ over the rows, if there are no clusters.
    root: Floats
    cells: dict[Ways, Cells]
    #: (ways, 2, levels) the highest hash of the clusters at each level, and of their negatives.
    highest: Ints
    #: For each way, its clusters' names if they are text, to check their spelling.
    labels: list[pa.Array]
    #: The sum of the rows' squared slopes.
    squares: float = 0.0


@dataclass(frozen=True)
class Meat:
    """What the passes so far have added up."""

    #: The roots of its parts, each with the sign that it takes.
    roots: tuple[tuple[int, Floats], ...] = ()
    #: The clusters of each way.
    clusters: Mapping[int, int] = field(default_factory=dict)
    #: The factors each of whose levels lies in one cluster.
    nested: tuple[int, ...] = ()
    #: For each combination of ways that is not complete, the first hash that is still to come.
    waiting: Mapping[Ways, int] = field(default_factory=dict)
    #: As in `Scores`.
    labels: Sequence[pa.Array] = ()
    squares: float = 0.0

    @classmethod
    def none(cls, recipe: Recipe) -> Meat:
        ways = range(len(recipe.model.clusters))
        return cls(waiting={some: 0 for k in ways for some in combinations(ways, k + 1)})


@dataclass(frozen=True)
class Scoring(Pass[Scores]):
    recipe: Recipe
    family: Family
    point: Point
    so_far: Meat

    @property
    def request(self) -> Request:
        return self.recipe.model.request()

    def start(self) -> Scores:
        terms, ways = len(self.recipe.names), len(self.recipe.model.clusters)
        cells = {some: Cells(Keyed.empty(terms)) for some in self.so_far.waiting}
        highest = np.full((ways, 2, len(self.point.fates)), -_ALL_HASHES)
        return Scores(np.zeros((0, terms)), cells, highest, [doubts.NO_TEXTS] * ways)

    def add(self, summary: Scores, batch: Batch) -> Scores:
        for found in working(batch, self.recipe, self.family, self.point):
            with np.errstate(all="ignore"):  # a step that overflows is halved
                slopes = found.observed.weights * found.derivatives.slope
                summary.squares += float(slopes @ slopes)
                if not summary.cells:
                    scores = found.columns[: len(self.recipe.names)] * slopes
                    summary.root = root_of(summary.root, scores.T)
                elif len(found.rows):
                    self._add_clusters(summary, found, slopes)
        return summary

    def _add_clusters(self, summary: Scores, found: Working, slopes: Floats) -> None:
        model, terms = self.recipe.model, found.columns[: len(self.recipe.names)]
        scope = model.scope(found.rows.columns, len(found.rows), {})
        labels = labels_of(scope, model.clusters)
        keys = [keys_of([column]) for column in labels]
        summary.labels = list(map(doubts.distinct_texts, summary.labels, labels))
        for own, highest in zip(keys, summary.highest, strict=True):
            hashes = own.hashes()
            for places in found.places:
                np.maximum.at(highest[0], places, hashes)
                np.maximum.at(highest[1], places, -hashes)
        for ways, cells in summary.cells.items():
            own, first = combined([keys[way] for way in ways]), self.so_far.waiting[ways]
            if first or cells.last < _ALL_HASHES:
                hashes = own.hashes()
                rows = np.flatnonzero((hashes >= first) & (hashes <= cells.last))
                cells.totals.add(own.take(rows), terms[:0], terms.take(rows, axis=1), slopes[rows])
            else:
                cells.totals.add(own, terms[:0], terms, slopes)
            summary.cells[ways] = cells.within(limits.CLUSTER_BYTES, first)

    def merge(self, first: Scores, second: Scores) -> Scores:
        cells = {}
        for ways, start in self.so_far.waiting.items():
            last = min(first.cells[ways].last, second.cells[ways].last)
            one, other = (scores.cells[ways].cut(last).totals for scores in (first, second))
            cells[ways] = Cells(one.merged(other)[0], last).within(limits.CLUSTER_BYTES, start)
        labels = list(map(doubts.distinct_texts, first.labels, second.labels))
        root = root_of(first.root, second.root)
        highest = np.maximum(first.highest, second.highest)
        return Scores(root, cells, highest, labels, first.squares + second.squares)

    def meat(self, scores: Scores) -> Meat:
        """Several ways follow Cameron, Gelbach and Miller: add and subtract their combinations."""
        roots, clusters = [*self.so_far.roots, (1, scores.root)], dict(self.so_far.clusters)
        for ways, cells in scores.cells.items():
            roots.append((-((-1) ** len(ways)), root_of(cells.totals.values)))
            if len(ways) == 1:
                clusters[ways[0]] = clusters.get(ways[0], 0) + len(cells.totals)
        in_one = scores.highest[:, 0] <= -scores.highest[:, 1]
        nested = [k for k, span in enumerate(self.point.spans) if in_one[:, span].all(axis=1).any()]
        waiting = {ways: c.last + 1 for ways, c in scores.cells.items() if c.last < _ALL_HASHES}
        return Meat(tuple(roots), clusters, tuple(nested), waiting, scores.labels, scores.squares)
