"""The pass for a sandwich: each row's score goes in, and the sandwich's meat comes out.

A row's score is its slope times its terms. Clusters need the scores' sums in each way and in each
combination of ways (Cameron, Gelbach and Miller, "Robust inference with multiway clustering"). The
rows that agree in a combination make a *cell*, and there may be as many cells as rows. So a summary
holds only the cells whose hashes lie in a range, which it halves when it outgrows its budget. The
meat is a sum over cells, and later passes take the other ranges.

Driscoll and Kraay's errors have a cell for each period, and a kernel over those cells in order.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import scipy.sparse

from dsub.arrays import Floats, Ints, constant
from dsub.core.covariance import Meat, RowScores, bartlett_rows, usual_lags
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.engine.steps import Chain, Step
from dsub.errors import DsubError, plural
from dsub.formula import doubts
from dsub.formula.expressions.evaluate import Scope
from dsub.formula.expressions.expression import Expression
from dsub.formula.factors.keyed import Keyed
from dsub.formula.factors.numbering import Keys, combined, keys_of, labels_of
from dsub.formula.model import Model
from dsub.linalg.matrix import Matrix
from dsub.linalg.roots import root_in_turn, root_of

#: The bytes of cells that a summary may hold for each combination of ways.
CLUSTER_BYTES = 500_000_000
_ALL_HASHES = 2**63 - 1
# A key's share of a hash table, at the least favourable load.
_KEY_BYTES = 54
# The sums of a cell that come before those of its scores.
_HEADS = 3

Ways = tuple[int, ...]
Result = TypeVar("Result")


@dataclass
class _ClusterSums:
    """The sums of the cells whose hashes are at most `last`."""

    #: Each cell's number of rows, the sums of their groups and times, and its dense columns' sums.
    dense: Keyed
    #: Pieces of (cells, sparse columns) sums. The first may be the total of many.
    sparse: list[Any] = field(default_factory=list)
    last: int = _ALL_HASHES

    def add(self, keys: Keys, scores: RowScores, times: Floats | None = None) -> None:
        slopes, columns = np.atleast_2d(scores.slopes), scores.matrix.dense.T
        weights, (zeros, ones) = slopes[0], (constant(x, slopes.shape[1]) for x in (0.0, 1.0))
        if len(slopes) > 1:
            columns, weights = (slopes[:, None] * columns).reshape(-1, len(ones)), ones
        heads: Any = [zeros if x is None else x for x in (ones, scores.groups, times)]
        self.dense.add_at(codes := self.dense.codes(keys), heads, columns, weights)
        if (sparse := scores.matrix.sparse) is not None:
            sums = [_by_cell(sparse, each, codes, len(self.dense)) for each in slopes]
            self.sparse.append(scipy.sparse.hstack(sums, "coo"))

    def _placed(self, rows: Any, codes: Ints) -> Any:
        entries = rows.data, (codes[rows.row], rows.col)
        return scipy.sparse.coo_array(entries, (len(self.dense), rows.shape[1]))

    def _joined(self) -> Any:
        rows, columns, entries = (
            np.concatenate([getattr(piece, name) for piece in self.sparse])
            for name in ("row", "col", "data")
        )
        shape = len(self.dense), self.sparse[0].shape[1]
        return scipy.sparse.csr_array((entries, (rows, columns)), shape)

    def merge(self, other: _ClusterSums) -> _ClusterSums:
        first, second = (cells.cut(min(self.last, other.last)) for cells in (self, other))
        dense, codes = first.dense.merged(second.dense)
        both = _ClusterSums(dense, list(first.sparse), first.last)
        both.sparse += [both._placed(piece, codes) for piece in second.sparse]
        return both

    def cut(self, last: int) -> _ClusterSums:
        if last >= self.last:
            return self
        kept = self.dense.numbering.keys().hashes() <= last
        sparse = [self._joined()[kept].tocoo()] if self.sparse else []
        return _ClusterSums(self.dense.only(kept), sparse, last)

    def within_budget(self, first: int) -> _ClusterSums:
        cells, sizes = self, [piece.nnz for piece in self.sparse]
        if sum(sizes[1:]) > sum(sizes[:1]):
            cells = replace(self, sparse=[self._joined().tocoo()])
        while (
            cells.dense.values.nbytes
            + _KEY_BYTES * len(cells.dense)
            + 16 * sum(piece.nnz for piece in cells.sparse[:1])
            > CLUSTER_BYTES
        ):
            cells = cells.cut((first + cells.last) // 2)
        return cells

    def by_group(
        self, predictors: int, by_time: bool, lags: int | None
    ) -> Iterable[tuple[int, int, Floats, Floats]]:
        """Each group, with its number of cells, their total and their root."""
        values, sparse = self.dense.values, self._joined() if self.sparse else None
        groups = np.rint(values[:, 1] / values[:, 0]).astype(int)
        order = np.lexsort([*[values[:, 2] / values[:, 0]] * by_time, groups])
        for cells in (
            np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(order) else ()
        ):
            matrix = Matrix(values[cells, _HEADS:], None if sparse is None else sparse[cells])
            blocks: Iterable[Floats] = matrix.scaled_rows(np.ones(len(cells)))
            if by_time:
                reach = usual_lags(len(cells)) if lags is None else min(lags, len(cells))
                blocks = [bartlett_rows(np.vstack(list(blocks)), reach)]
            root = root_in_turn(blocks, matrix.width)
            # The terms stand predictor by predictor, and here the dense ones of all came first.
            places = np.split(np.arange(matrix.width), [values.shape[1] - _HEADS])
            terms = np.hstack([part.reshape(predictors, -1) for part in places]).ravel()
            total = matrix.total(np.ones(len(cells)))
            yield int(groups[cells[0]]), len(cells), total[terms], root[:, terms]


def _by_cell(sparse: Any, slopes: Floats, codes: Ints, cells: int) -> Any:
    """(cells, columns) the sums of the compressed rows times their slopes."""
    width, lengths = sparse.shape[1], np.diff(sparse.indptr)
    if cells * width > sparse.nnz:
        adder = scipy.sparse.csc_array(
            (slopes, codes, np.arange(len(codes) + 1)), (cells, len(codes))
        )
        return adder.tocsr() @ sparse
    places = np.repeat(codes * np.int64(width), lengths) + sparse.indices
    sums = np.bincount(places, np.repeat(slopes, lengths) * sparse.data, cells * width)
    return scipy.sparse.coo_array(sums.reshape(cells, width))


@dataclass
class ScoreSums:
    #: Without clusters: the total of the rows' scores, and their root.
    gradient: Floats
    root: Floats
    cells: dict[Ways, _ClusterSums]
    #: (ways, 2, absorbed levels) the highest hash of a level's clusters, and of their negatives.
    highest: Ints
    #: For each way, its clusters' names if they are text, to check their spelling.
    labels: list[pa.Array]
    hessian: Floats | float = 0.0
    #: The sum of the rows' squared slopes.
    squares: float = 0.0

    def are_nested(self, levels: slice) -> bool:
        """Whether, in some way of clustering, each of these levels lies in one cluster."""
        highest = self.highest[:, :, levels]
        return bool((highest[:, 0] <= -highest[:, 1]).all(axis=1).any())


@dataclass(frozen=True)
class ScorePass(Pass[ScoreSums]):
    model: Model
    scores: Callable[[Batch], Iterable[RowScores]]
    #: The dense columns of the scores' matrix and all its columns, for one linear predictor.
    dense: int
    width: int
    predictors: int = 1
    absorbed_levels: int = 0
    most_rows: int = 2**18
    lags: int | None = None
    #: What earlier passes have added up, by group, and for each combination of ways that is not
    #: complete, the first hash that is still to come.
    meats: Mapping[int, Meat] = field(default_factory=dict)
    waiting: Mapping[Ways, int] | None = None

    @property
    def request(self) -> Request:
        return replace(self.model.request(), most_rows=self.most_rows)

    @property
    def _firsts(self) -> Mapping[Ways, int]:
        ways = range(len(self.model.clusters))
        return self.waiting or {some: 0 for k in ways for some in combinations(ways, k + 1)}

    def start(self) -> ScoreSums:
        terms, ways = self.predictors * self.width, len(self.model.clusters)
        cells = {
            some: _ClusterSums(Keyed.empty(_HEADS + self.predictors * self.dense))
            for some in self._firsts
        }
        highest = np.full((ways, 2, self.absorbed_levels), -_ALL_HASHES)
        labels = [doubts.NO_TEXTS] * ways
        return ScoreSums(np.zeros(terms), np.zeros((0, terms)), cells, highest, labels)

    @np.errstate(all="ignore")  # a step that overflows is not taken
    def add(self, summary: ScoreSums, batch: Batch) -> ScoreSums:
        for scores in self.scores(batch):
            if not len(scores.rows):
                continue
            summary.squares += float(np.vdot(scores.slopes, scores.slopes))
            if scores.curvatures is not None:
                summary.hessian += scores.matrix.gram(scores.curvatures, is_batch=True)
            if self.model.clusters:
                self._add_clusters(summary, scores)
                continue
            summary.gradient += scores.matrix.total(scores.slopes)
            for block in scores.matrix.scaled_rows(scores.factors):
                summary.root = root_of(summary.root, block)
        return summary

    def _add_clusters(self, summary: ScoreSums, scores: RowScores) -> None:
        scope = self.model.scope(scores.rows.columns, len(scores.rows), {})
        labels = labels_of(scope, self.model.clusters)
        keys = [keys_of([column]) for column in labels]
        summary.labels = list(map(doubts.distinct_texts, summary.labels, labels))
        for way, highest in zip(keys, summary.highest, strict=True):
            for places in scores.places:
                np.maximum.at(highest[0], places, hashes := way.hashes())
                np.maximum.at(highest[1], places, -hashes)
        group = [] if scores.groups is None else [keys_of([pa.array(scores.groups)])]
        times = _times(scope, self.model.roles["time"]) if "time" in self.model.roles else None
        for ways, cells in summary.cells.items():
            cell, first = combined([*group, *(keys[way] for way in ways)]), self._firsts[ways]
            if first or cells.last < _ALL_HASHES:
                hashes = cell.hashes()
                rows = np.flatnonzero((hashes >= first) & (hashes <= cells.last))
                some = scores._replace(
                    matrix=scores.matrix.take(rows),
                    slopes=scores.slopes[..., rows],
                    groups=None if scores.groups is None else scores.groups[rows],
                )
                cells.add(cell.take(rows), some)
            else:
                cells.add(cell, scores, times)
            summary.cells[ways] = cells.within_budget(first)

    def merge(self, first: ScoreSums, second: ScoreSums) -> ScoreSums:
        return ScoreSums(
            first.gradient + second.gradient,
            root_of(first.root, second.root),
            {
                ways: first.cells[ways].merge(second.cells[ways]).within_budget(start)
                for ways, start in self._firsts.items()
            },
            np.maximum(first.highest, second.highest),
            list(map(doubts.distinct_texts, first.labels, second.labels)),
            first.hessian + second.hessian,
            first.squares + second.squares,
        )

    def after(self, sums: ScoreSums) -> ScorePass:
        """With these sums in its `meats`. It has more to add up if anything is `waiting`."""
        meats = dict(self.meats) if sums.cells else {0: Meat({(): sums.root}, sums.gradient)}
        by_time = "time" in self.model.roles
        for ways, cells in sums.cells.items():
            if by_time and cells.last < _ALL_HASHES:
                raise DsubError(
                    f'"{self.model.roles["time"].text}" has more periods than memory holds sums '
                    "for. Give a coarser time= (--time), such as the day."
                )
            for group, count, total, root in cells.by_group(self.predictors, by_time, self.lags):
                meats[group] = meats.get(group, Meat({}, 0 * total)).plus(ways, count, total, root)
        waiting = {ways: c.last + 1 for ways, c in sums.cells.items() if c.last < _ALL_HASHES}
        return replace(self, meats=meats, waiting=waiting)


def _times(scope: Scope, time: Expression) -> Floats:
    try:
        return scope.numbers(time)[0]
    except DsubError:
        raise DsubError(
            f'time "{time.text}" must hold numbers or dates, which give the periods an order. '
            'Write it as a number, such as "4 * year + quarter".'
        ) from None


def all_scores(
    scan: ScorePass,
    then: Callable[[Mapping[int, Meat], ScoreSums, int], Chain[Result]],
    passes: int,
    most_passes: int,
    sums: ScoreSums | None = None,
) -> Chain[Result]:
    """Run the pass until it has every cell. `sums` are those of a run that `passes` counts.

    `then` is given each group's meat, the last run's sums, and the passes so far.
    """
    if sums is not None:
        if not (scan := scan.after(sums)).waiting:
            return then(scan.meats, sums, passes)
        if passes >= most_passes:
            raise DsubError(
                f"the clusters' sums are not complete after {plural(passes, 'pass')}. "
                "Raise max_passes= (--max-passes), or cluster by coarser columns; for one row a "
                'cluster, use cov="robust".'
            )
    return Step(scan, partial(all_scores, scan, then, passes + 1, most_passes))
