"""The error of an assisted GLM, whose estimates are shrunk where its labels hold few events.

The helper's second stage adds events at the overall rate, which act as a prior on the terms. That
takes from their variance and gives them a bias, and an interval must allow for both.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dsub.arrays import Floats
from dsub.assisted.helper import Training
from dsub.assisted.precision import LabelInfluence, expected_squares, left_out
from dsub.core.sample import Sample
from dsub.families.glm import as_glm
from dsub.linalg.basis import Basis
from dsub.linalg.matrix import independent_columns, inverse

# The bias is at least that of true effects with this share of the prior's variance: a standard
# deviation of 1.1 for a level's log rate. With all of it, 30 terms from 200 labels cover over 97%.
_PRIOR_SHARE = 0.6
# The prior is far tighter on a term that is not 0 in this share of the rows, as a number is, so a
# strong effect lies well outside it. But such a term has the events to show its own bias.
_COMMON = 0.25


def mean_squared_error(
    influence: LabelInfluence,
    sample: Sample,
    training: Training,
    eta: Floats,
    basis: Basis,
    stiffness: Floats,
) -> Floats:
    """(terms, terms) about the table's fit. `stiffness` is the penalty's, in working coordinates.

    The second stage fits the terms to the labels. So a label moves them by the labelled rows' own
    information, and not by the table's: in a level that drew few rows, each counts for more.
    """
    rows, family, matrix = sample.observations, as_glm(sample.family), influence.matrix
    shrunk, misses = training.sample, training.misses(rows.response, eta)
    added = shrunk.observations.weights / rows.weights - 1
    enlarged = left_out(misses, training.leverages / (1 + added), rows.response)
    expected = expected_squares(family, rows, training.eta, eta, enlarged, influence.labelled)
    information = sample.weights * family.fisher(eta)

    def bread_of(hessian: Floats) -> Floats:
        bread = inverse(hessian, basis.free & independent_columns(hessian))
        return influence.bread if bread is None else basis.to_terms(bread)

    plain = bread_of(hessian := matrix.gram(information) + stiffness)
    if not added.any():
        return replace(influence, bread=plain).covariance(enlarged, expected)
    prior = np.vstack(list(matrix.scaled_rows(np.ones(len(eta)))))
    if rows.design.intercept:  # the overall rate is not shrunk
        prior -= np.average(prior, axis=0, weights=added * information)
    bread = bread_of(hessian + prior.T * (added * information) @ prior)
    biases = bread @ (prior.T * sample.weights * np.sqrt(_PRIOR_SHARE * added * expected))
    # Newton's step to the estimate without the added events.
    pulls = shrunk.weights * training.misses(shrunk.observations.response, eta)
    seen = plain @ matrix.total(pulls - sample.weights * misses)
    seen *= np.average(rows.design.full_matrix() != 0, 0, sample.sampling_weights) >= _COMMON
    further = np.sign(seen) * np.sqrt(np.maximum(seen**2 - np.sum(biases**2, axis=1), 0))
    noise = replace(influence, bread=bread).covariance(enlarged, expected)
    return np.asarray(noise + biases @ biases.T + np.outer(further, further))
