"""Clustered errors for a fit to labels: a `Fit` goes in, and comes out with them.

The clustered sandwich of the weighted rows has two parts. One is the draw's own variance, which
the fit has already. The rest estimates the clustered variance of the whole table's fit, from the
pairs of labelled rows that share a cluster.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np
import scipy.linalg

from dsub.arrays import Floats
from dsub.assisted.precision import LabelInfluence
from dsub.core.aliasing import identify
from dsub.core.covariance import Meat, with_sandwich
from dsub.core.estimate import Estimate
from dsub.core.problem import Problem
from dsub.core.sample import Sample
from dsub.results.fit import Fit


def clustered(
    fit: Fit, problem: Problem, sample: Sample, result: Estimate, influence: LabelInfluence
) -> Fit:
    """The fit itself, if its model has no clusters."""
    model, drawn, record = problem.recipe.model, influence.labelled, fit._record
    if not model.clusters:
        return fit
    scope, rows = model.scope(drawn.rows.columns, len(drawn.rows), {}), len(drawn.rows)
    codes = np.array([scope.groups(way).indices.to_numpy() for way in model.clusters])
    moves = influence.moves(influence.slopes)[:, np.argsort(problem.places)]
    moves = moves @ identify(result, sample, problem).slide.T * record.estimable
    meat = Meat({}, np.zeros(moves.shape[1]))
    for ways in (x for k in range(len(codes)) for x in combinations(range(len(codes)), k + 1)):
        cells = np.unique(codes[list(ways)], axis=1, return_inverse=True)[1].ravel()
        sums = np.array([np.bincount(cells, drawn.weights * column) for column in moves.T], float).T
        meat = meat.plus(ways, len(sums), sums.sum(axis=0), sums)
    factor = (rows - 1) / max(rows - record.rank, 1)
    record = with_sandwich(record, np.eye(moves.shape[1]), meat, factor=factor)
    of_draw = factor * moves.T @ (influence.factors[:, None] * moves)
    covariance = _excess(record.covariance, of_draw) if of_draw.any() else record.covariance
    return Fit(replace(record, covariance=covariance), drawn)


def _excess(whole: Floats, part: Floats) -> Floats:
    """`whole - part`, but 0 in the directions where chance has made that negative."""
    scales = np.outer(*[np.sqrt(np.diag(whole + part)) + 1e-150] * 2)
    metric = (whole + part) / scales + 1e-9 * np.eye(len(whole))
    sizes, directions = scipy.linalg.eigh((whole - part) / scales, metric)
    axes = metric @ directions
    return np.asarray(axes * np.maximum(sizes, 0) @ axes.T * scales)
