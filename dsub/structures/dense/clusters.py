"""Clustered standard errors: the rows' scores go in, and come out added up by cluster.

Several ways follow Cameron, Gelbach and Miller, "Robust inference with multiway clustering".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse

from dsub.arrays import Floats, Ints
from dsub.core.clustering import checked_clustering, fewest_clusters
from dsub.engine.passes import Pass
from dsub.errors import DsubError
from dsub.formula import doubts
from dsub.formula.model import Model
from dsub.formula.rows import Rows
from dsub.linalg.matrix import Matrix
from dsub.linalg.roots import root_in_turn, sandwich
from dsub.results.record import Record

MAX_CELLS = 100_000_000


@dataclass(frozen=True)
class Cells:
    """The gradient of each cell: of the rows that share a cluster in every way of clustering."""

    #: For each way, (cells,) the cell's cluster.
    labels: Sequence[np.ndarray]
    #: (cells, terms)
    gradients: scipy.sparse.csr_array

    @classmethod
    def of(cls, model: Model, rows: Rows, matrix: Matrix, slopes: Floats) -> Cells:
        scope = model.scope(rows.columns, len(rows), {})
        ways = list(map(scope.groups, model.clusters))
        codes, used = _cells([way.indices.to_numpy() for way in ways])
        adders = [_adding(codes, slope, len(used)) for slope in np.atleast_2d(slopes)]
        parts = [part for part in (matrix.dense, matrix.sparse) if part is not None]
        blocks = [scipy.sparse.csr_array(adder @ part) for adder in adders for part in parts]
        labels = [way.take(used).dictionary_decode().to_numpy(zero_copy_only=False) for way in ways]
        return cls(labels, scipy.sparse.hstack(blocks, "csr"))

    @classmethod
    def joined(cls, pieces: Sequence[Cells]) -> Cells:
        labels = [np.concatenate(way) for way in zip(*(p.labels for p in pieces), strict=True)]
        gradients = scipy.sparse.vstack([piece.gradients for piece in pieces])
        cells = cls(labels, gradients).by(range(len(labels)))
        _require_room(cells.gradients.nnz / len(cells), len(cells))
        return cells

    def __len__(self) -> int:
        return len(self.labels[0])

    def by(self, ways: Sequence[int]) -> Cells:
        """Added up within the cells of only these ways."""
        codes, examples = _cells([self.labels[way] for way in ways])
        adder = _adding(codes, np.ones(len(codes)), len(examples))
        return Cells([self.labels[way][examples] for way in ways], adder @ self.gradients)

    def root(self) -> Floats:
        starts = range(0, len(self), 10_000)
        blocks = (self.gradients[start : start + 10_000].toarray() for start in starts)
        return root_in_turn(blocks, self.gradients.shape[1])


def _cells(ways: Sequence[np.ndarray]) -> tuple[Ints, Ints]:
    """Each row's cell, and a row of each cell."""
    codes, cells = pd.factorize(ways[0])
    for labels in ways[1:]:
        codes, cells = pd.factorize(codes + len(cells) * pd.factorize(labels)[0])
    examples = np.empty(len(cells), np.int64)
    examples[codes] = np.arange(len(codes))
    return codes, examples


def _adding(codes: np.ndarray, weights: Floats, clusters: int) -> scipy.sparse.csc_array:
    return scipy.sparse.csc_array(
        (weights, codes, np.arange(len(codes) + 1)), (clusters, len(codes))
    )


def gathered(pieces: list[Cells]) -> list[Cells]:
    """The pieces, joined once the later ones outgrow the first. So each is joined few times."""
    has_grown = sum(map(len, pieces)) > 2 * sum(map(len, pieces[:1]))
    return [Cells.joined(pieces)] if has_grown else pieces


def _require_room(sums_each: float, cells: int) -> None:
    if sums_each * cells > MAX_CELLS:
        raise DsubError(
            f"{cells:,} clusters or more need over {MAX_CELLS:,} sums in memory. "
            'Cluster by a coarser column; for one row a cluster, use cov="robust".'
        )


def count_if_needed(record: Record, kept: Rows, sums_each: int) -> Pass[Any] | None:
    """A pass that checks the limit first, if the `kept` rows suggest that it may be passed."""
    model = record.recipe.model
    if not model.clusters or record.tally.used * sums_each <= MAX_CELLS:
        return None
    ways = map(model.scope(kept.columns, len(kept), {}).groups, model.clusters)
    if len(_cells([way.indices.to_numpy() for way in ways])[1]) < len(kept) / 2:
        return None
    from dsub.core.counting import KeyCount  # which loads numba

    return KeyCount(model, [model.clusters], partial(_require_room, sums_each))


def clustered(record: Record, influence: Floats, pieces: list[Cells]) -> tuple[Record, Floats]:
    """The record with clustered errors, and each term's largest variance in any one way.

    `influence` takes a cluster's gradient to the change in the terms.
    """
    cells, names = Cells.joined(pieces), [way.text for way in record.recipe.model.clusters]
    counts = {name: len(cells.by([way])) for way, name in enumerate(names)}
    count = fewest_clusters(counts)
    parts = {
        ways: sandwich(influence, cells.by(ways).root())
        for size in range(1, len(names) + 1)
        for ways in combinations(range(len(names)), size)
    }
    # The small-sample factor of statsmodels and Stata. Of several ways, fixest takes the fewest.
    factor = count / (count - 1) * (record.tally.observations - 1) / max(record.df_resid, 1)
    covariance = factor * np.sum([(-1) ** (len(ways) + 1) * x for ways, x in parts.items()], axis=0)
    covariance, negative, warnings = checked_clustering(
        covariance, record.estimable, record.names, counts
    )
    for name, labels in zip(names, cells.labels, strict=True):
        warnings += doubts.alike(name, pa.array(labels)) if labels.dtype == object else ()
    record = replace(
        record,
        cov="cluster",
        covariance=covariance,
        negative_covariance=negative,
        warnings=tuple(dict.fromkeys([*record.warnings, *warnings])),
    )
    return record, np.max([np.diag(parts[way,]) for way in range(len(names))], axis=0)
