"""Clustered standard errors: one more pass, which adds up each cluster's gradient.

A cluster's sum cannot be estimated from a subsample, nor carried over from other coefficients.
Several ways follow Cameron, Gelbach and Miller, "Robust inference with multiway clustering".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse

from dsub.arrays import Floats, Ints
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.engine.steps import Step
from dsub.errors import DsubError
from dsub.estimation.aliasing import identify
from dsub.estimation.clustering import checked_clustering, fewest_clusters
from dsub.estimation.estimate import Estimate
from dsub.estimation.sample import Sample
from dsub.families.base import Family
from dsub.formula import doubts
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.methods.predicted import predicted
from dsub.methods.problem import Problem
from dsub.results.fit import Fit

MAX_CELLS = 100_000_000


@dataclass(frozen=True)
class _Sums:
    """The gradient of each cell: of the rows that share a cluster in every way of clustering."""

    #: For each way, (cells,) the cell's cluster.
    labels: Sequence[np.ndarray]
    #: (cells, terms)
    gradients: scipy.sparse.csr_array

    @classmethod
    def joined(cls, pieces: Sequence[_Sums]) -> _Sums:
        labels = [np.concatenate(way) for way in zip(*(p.labels for p in pieces), strict=True)]
        sums = cls(labels, scipy.sparse.vstack([p.gradients for p in pieces])).by(
            range(len(labels))
        )
        if sums.gradients.nnz > MAX_CELLS:
            raise DsubError(
                f"{len(sums):,} clusters or more need over {MAX_CELLS:,} sums in memory. "
                'Cluster by a coarser column; for one row a cluster, use cov="robust".'
            )
        return sums

    def __len__(self) -> int:
        return len(self.labels[0])

    def by(self, ways: Sequence[int]) -> _Sums:
        """Added up within the cells of only these ways."""
        codes, examples = _cells([self.labels[way] for way in ways])
        adder = _adding(codes, np.ones(len(codes)), len(examples))
        return _Sums([self.labels[way][examples] for way in ways], adder @ self.gradients)

    def meat(self) -> Floats:
        starts = range(0, len(self), 10_000)
        blocks = (self.gradients[start : start + 10_000].toarray() for start in starts)
        return np.asarray(sum(block.T @ block for block in blocks))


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


@dataclass(frozen=True)
class _Clusters(Pass[list[_Sums]]):
    recipe: Recipe
    family: Family
    coefficients: Floats
    centre: Floats

    @property
    def request(self) -> Request:
        return self.recipe.model.request()

    def start(self) -> list[_Sums]:
        return []

    def add(self, summary: list[_Sums], batch: Batch) -> list[_Sums]:
        model = self.recipe.model
        found = predicted(batch, self.recipe, self.family, self.coefficients, Tally())
        if not len(rows := found.rows):
            return summary
        scope = model.scope(rows.columns, len(rows), {})
        ways = list(map(scope.groups, model.clusters))
        codes, used = _cells([way.indices.to_numpy() for way in ways])

        observed = found.observed
        slopes = observed.weights * self.family.derivatives(observed.response, found.eta).slope
        dense, sparse = (
            observed.design.dense_matrix() - self.centre,
            observed.design.sparse_matrix(),
        )
        adders = [_adding(codes, slope, len(used)) for slope in np.atleast_2d(slopes)]
        blocks = [scipy.sparse.csr_array(a @ part) for a in adders for part in (dense, sparse)]
        labels = [way.take(used).dictionary_decode().to_numpy(zero_copy_only=False) for way in ways]
        return self.merge(summary, [_Sums(labels, scipy.sparse.hstack(blocks, "csr"))])

    def merge(self, first: list[_Sums], second: list[_Sums]) -> list[_Sums]:
        both = first + second
        return [_Sums.joined(both)] if both and sum(map(len, both)) > 2 * len(both[0]) else both


def clustered(problem: Problem, fit: Fit, sample: Sample, found: Estimate) -> Step[Fit]:
    identified = identify(
        found, sample.observations.design, problem.places, preference=problem.aliasing_order
    )
    basis = found.basis
    scan = _Clusters(problem.recipe, found.family, found.coefficients, basis.centre)
    # From a gradient over the centred columns to its influence on the terms.
    whiten = np.eye(found.matrix.width)
    whiten[: len(basis.centre), : len(basis.centre)] = basis.whitening.T
    influence = basis.to_terms(found.bread) @ np.kron(np.eye(basis.predictors), whiten)
    return Step(
        scan, partial(_finish, fit, identified.slide @ influence[np.argsort(problem.places)])
    )


def _finish(fit: Fit, influence: Floats, pieces: list[_Sums]) -> Fit:
    record, sums = fit._record, _Sums.joined(pieces)
    names = [cluster.text for cluster in record.recipe.model.clusters]
    counts = {name: len(sums.by([way])) for way, name in enumerate(names)}
    count = fewest_clusters(counts)
    meat = sum(
        (-1) ** (size + 1) * sums.by(ways).meat()
        for size in range(1, len(names) + 1)
        for ways in combinations(range(len(names)), size)
    )
    # The small-sample factor of statsmodels and Stata. Of several ways, fixest takes the fewest.
    factor = count / (count - 1) * (fit.nobs - 1) / max(fit.df_resid, 1)
    covariance = factor * influence @ meat @ influence.T
    covariance, negative, warnings = checked_clustering(
        covariance, record.estimable, record.names, counts
    )
    for name, labels in zip(names, sums.labels, strict=True):
        warnings += doubts.alike(name, pa.array(labels)) if labels.dtype == object else ()
    record = replace(
        record,
        cov="cluster",
        covariance=covariance,
        negative_covariance=negative,
        passes=record.passes + 1,
        warnings=tuple(dict.fromkeys([*record.warnings, *warnings])),
    )
    return Fit(record, fit._subsample)
