"""How far the standard errors may be from the full-data fit's.

The table's Gram matrices are known at the scan's start, and the subsample estimates their change.
A term's variance is aᵀMa, where a is its row of the inverse Hessian H⁻¹. M is the matrix of the
scores, or with model errors H itself. So that variance errs as these sums do:

    from M:  Σ wᵢ changeᵢ (aᵀxᵢ)²
    from H:  2 Σ wᵢ changeᵢ (aᵀxᵢ)(vᵀxᵢ), where v is the term's row of the covariance
"""

from __future__ import annotations

import numpy as np

from dsub.arrays import Floats
from dsub.core.estimate import Solution
from dsub.families.rowwise import trace
from dsub.linalg.matrix import Inverse, inverse
from dsub.structures.dense.correction import Corrected


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def error_of_errors(corrected: Corrected) -> float:
    """The largest standard deviation of a standard error, as a share of it."""
    solution, estimate = corrected.solution, corrected.estimate
    shares = _of_sandwich(corrected) if estimate.robust else _of_model(corrected)
    # A term that the sample leaves out has the share 0 / 0.
    variance = np.nanmax(shares, initial=0.0) + _of_dispersion(solution, estimate.robust)
    return 0.5 * float(np.sqrt(variance))


def _of_model(corrected: Corrected) -> Floats:
    """(terms,) the variance of each variance, over its square."""
    solution, precision = corrected.solution, corrected.estimate.inverse_information.matrix
    spreads = _spreads(corrected, solution.information, precision)
    return spreads / _of_terms(solution, precision)


def _of_sandwich(corrected: Corrected) -> Floats:
    """Likewise. A variance that came out negative is infinitely rough."""
    solution, changes = corrected.solution, corrected.changes
    matrix, weights = solution.origin.matrix, solution.sample.sampling_weights
    # The estimate of M need not be definite, so a matrix that is stands in for it in the bounds.
    scores, moved = solution.terms.grams["scores"], np.abs(trace(changes["scores"]))
    moved = moved if scores.ndim == 1 else np.eye(len(scores))[..., None] * moved
    meat = matrix.gram(weights * (scores + moved))
    meat += np.diag(1e-11 * np.diag(meat) + 1e-200)
    if (metric := inverse(meat, solution.origin.basis.free)) is None:
        return np.array([np.inf])
    covariance = corrected.estimate.inverse_information.around(meat)
    spreads = _spreads(corrected, "scores", metric)
    spreads += 4 * _spreads(corrected, "hessian", covariance)
    variances = np.maximum(np.diag(corrected.estimate.covariance), 0.0)
    return np.asarray(spreads / variances * _of_terms(solution, covariance) / variances)


def _of_dispersion(solution: Solution, is_robust: bool) -> float:
    """Likewise for Pearson's dispersion, which multiplies every model variance."""
    if is_robust or (after := solution.terms.scalars.get("pearson")) is None:
        return 0.0
    sample, change = solution.sample, after - solution.origin.terms.scalars["pearson"]
    total = sample.sampling_weights @ after + solution.correction.scalars["pearson"]
    return float(np.nan_to_num(sample.variance_weights @ (change / total) ** 2))


def _of_terms(solution: Solution, working: Floats) -> Floats:
    return np.diag(solution.origin.basis.covariance_of_terms(working))


def _spreads(corrected: Corrected, name: str, metric: Floats) -> Floats:
    """(terms,) Σ w(w − 1) change² (aᵀx)² xᵀ metric x. With several predictors, each is taken alone.

    By Cauchy and Schwarz, that bounds a sum of fourth powers at the price of one Gram matrix.
    """
    origin, weights = corrected.solution.origin, corrected.solution.sample.variance_weights
    changes, whole = corrected.changes[name], corrected.estimate.inverse_information
    if not (weights * changes).any():
        return np.zeros(len(metric))
    spreads, matrix, single = [], origin.matrix, origin.basis.single()
    for k in range(origin.basis.predictors):
        block = (slice(k * matrix.width, (k + 1) * matrix.width),) * 2
        change, part = changes, whole
        if changes.ndim > 1:
            change, part = changes[k, k], Inverse(whole.matrix[block], whole.matrix[block])
        gram = matrix.gram(weights * change**2 * np.abs(matrix.quadratic(metric[block])))
        spreads.append(np.diag(single.covariance_of_terms(part.around(gram))))
    return np.concatenate(spreads)
