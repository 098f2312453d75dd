"""Standard errors clustered by a column: one more pass, which adds up each cluster's gradient.

A cluster's sum cannot be estimated from a subsample, nor carried over from other coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse

from dsub.arrays import Floats
from dsub.data.table import Batch, Request
from dsub.errors import DsubError
from dsub.estimation.correction import Estimate
from dsub.estimation.identification import identify
from dsub.estimation.sample import Sample
from dsub.families.base import Family
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.methods.base import Problem
from dsub.passes import Pass, Step
from dsub.results.fit import Fit
from dsub.sampling.predicted import predicted

MAX_CELLS = 100_000_000
_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class _Sums:
    #: (entries,) and (entries, terms). A cluster may have several entries until they are joined.
    labels: tuple[np.ndarray, ...] = ()
    gradients: tuple[scipy.sparse.csr_array, ...] = ()

    def joined(self) -> _Sums:
        codes, labels = pd.factorize(np.concatenate(self.labels))
        gradients = _adding(codes, np.ones(len(codes)), len(labels)) @ scipy.sparse.vstack(
            self.gradients
        )
        if gradients.nnz > MAX_CELLS:
            raise DsubError(
                f"{len(labels):,} clusters or more need over {MAX_CELLS:,} sums in memory. "
                'Cluster by a coarser column; for one row a cluster, use cov="robust".'
            )
        return _Sums((labels,), (gradients,))


def _adding(codes: np.ndarray, weights: Floats, clusters: int) -> scipy.sparse.csc_array:
    return scipy.sparse.csc_array(
        (weights, codes, np.arange(len(codes) + 1)), (clusters, len(codes))
    )


@dataclass(frozen=True)
class _Clusters(Pass[_Sums]):
    recipe: Recipe
    family: Family
    coefficients: Floats
    centre: Floats

    @property
    def request(self) -> Request:
        return self.recipe.model.request()

    def start(self) -> _Sums:
        return _Sums()

    def add(self, summary: _Sums, batch: Batch) -> _Sums:
        model = self.recipe.model
        found = predicted(batch, self.recipe, self.family, self.coefficients, Tally())
        if not len(rows := found.rows):
            return summary
        cluster = model.roles["cluster"]
        scope = model.scope(rows.columns, len(rows), {})
        array = rows.columns[cluster.column] if cluster.column else scope.array(cluster)
        array = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
        used, codes = np.unique(array.indices.to_numpy(), return_inverse=True)

        observed = found.observed
        slopes = observed.weights * self.family.derivatives(observed.response, found.eta).slope
        dense, sparse = (
            observed.design.dense_matrix() - self.centre,
            observed.design.sparse_matrix(),
        )
        adders = [_adding(codes, slope, len(used)) for slope in np.atleast_2d(slopes)]
        blocks = [scipy.sparse.csr_array(a @ part) for a in adders for part in (dense, sparse)]
        labels = array.dictionary.take(used).to_numpy(zero_copy_only=False)
        return self.merge(summary, _Sums((labels,), (scipy.sparse.hstack(blocks, "csr"),)))

    def merge(self, first: _Sums, second: _Sums) -> _Sums:
        both = _Sums(first.labels + second.labels, first.gradients + second.gradients)
        sizes = [len(labels) for labels in both.labels]
        return both.joined() if sizes and sum(sizes) > 2 * sizes[0] else both


def clustered(problem: Problem, fit: Fit, sample: Sample, found: Estimate) -> Step:
    identified = identify(found, sample.observations.design, problem.places)
    basis = found.basis
    scan = _Clusters(problem.recipe, found.family, found.coefficients, basis.centre)
    # From a gradient over the centred columns to its influence on the terms.
    whiten = np.eye(found.matrix.width)
    whiten[: len(basis.centre), : len(basis.centre)] = basis.whitening.T
    influence = basis.to_terms(found.bread) @ np.kron(np.eye(basis.predictors), whiten)
    return Step(
        scan, partial(_finish, fit, identified.slide @ influence[np.argsort(problem.places)])
    )


def _finish(fit: Fit, influence: Floats, sums: _Sums) -> Fit:
    record, gradients = fit._record, sums.joined().gradients[0]
    count, name = gradients.shape[0], record.recipe.model.roles["cluster"].text
    if count < 2:
        raise DsubError(f'"{name}" makes one cluster, which gives no variance. Cluster by another.')
    blocks = (gradients[start : start + 10_000].toarray() for start in range(0, count, 10_000))
    meat = sum(block.T @ block for block in blocks)
    # The small-sample factor of statsmodels and Stata.
    factor = count / (count - 1) * (fit.nobs - 1) / max(fit.df_resid, 1)
    covariance = factor * influence @ meat @ influence.T
    few = f'"{name}" makes only {count} clusters, so the standard errors may be too small.'
    record = replace(
        record,
        cov="cluster",
        covariance=covariance,
        passes=record.passes + 1,
        warnings=record.warnings + (few,) * (count < _FEW_CLUSTERS),
    )
    return Fit(record, fit._drawn)
