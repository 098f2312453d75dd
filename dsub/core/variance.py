"""The variance of a weighted total of gradients, under each way to draw and to weight rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.core.estimate import Estimate
from dsub.core.gradients import Gradients
from dsub.core.sample import Sample
from dsub.linalg.matrix import whitening
from dsub.sampling.reservoir import Subsample


def with_variance(
    estimate: Estimate,
    sample: Sample,
    subsample: Subsample,
    calibrated: Floats | None = None,
    *,
    jackknife: bool = False,
) -> Estimate:
    """The weighted fit of a subsample, with the subsampling covariance of the way it was drawn.

    With `jackknife`, each row's gradient is taken at the other rows' fit. Without that, the
    intervals from a few hundred rows come out too short.
    """
    gradients = Gradients.of(
        replace(sample, family=estimate.family), estimate.coefficients, estimate.matrix
    )
    if jackknife:
        leverage = subsample.weights * _leverages(gradients, estimate.bread)
        gradients = replace(gradients, slopes=gradients.slopes / _left_out(leverage))
    return estimate.with_noise(variance_of_total(gradients, subsample, calibrated, not jackknife))


def variance_of_total(
    gradients: Gradients,
    subsample: Subsample,
    calibrated: Floats | None = None,
    centred: bool = True,
) -> Floats:
    """(terms, terms) the variance of Σ wᵢgᵢ about the table's total.

    For rows that were drawn independently it is Σ wᵢ²(1 − πᵢ) gᵢgᵢᵀ. `calibrated` holds the
    (rows, k) columns whose totals the weights were made to match. Draws with replacement are
    `centred` in their strata, unless a jackknife already counts what that would.
    """
    weights, probabilities, repeats = subsample.weights, subsample.probabilities, subsample.repeats
    if repeats is None:
        return residual_gram(
            gradients, weights**2 * (1 - probabilities), calibrated, probabilities**-2
        )
    if not centred:
        return gradients.gram(weights**2 / repeats)
    return _with_replacement(gradients, weights, repeats, subsample.strata)


def _left_out(leverages: Floats) -> Floats:
    """1 − h: a residual over this is the one from the other rows' fit. It is held off 0."""
    return np.maximum(1 - leverages, 0.1)


def _leverages(gradients: Gradients, bread: Floats) -> Floats:
    """(rows,) the trace of each row's Hessian times `bread`, the inverse of the sample's."""
    matrix, curvatures = gradients.matrix, gradients.curvatures
    if curvatures.ndim == 1:
        return curvatures * matrix.quadratic(bread)
    count = len(curvatures)
    blocks = bread.reshape(count, matrix.width, count, matrix.width)
    blocks = (blocks + blocks.swapaxes(1, 3)) / 2
    pairs = np.ndindex(count, count)
    return np.asarray(sum(curvatures[k, j] * matrix.quadratic(blocks[k, :, j]) for k, j in pairs))


def residual_gram(
    gradients: Gradients, weights: Floats, columns: Floats | None, fitting: Floats
) -> Floats:
    """Σ weightᵢ eᵢeᵢᵀ / (1 - leverageᵢ)², where eᵢ is gᵢ less its regression on the columns.

    The regression has the weights `fitting`. With the divisor, eᵢ is the residual from the
    other rows' regression, as in the jackknife, so the cost of estimating it is counted.
    """
    if columns is None:
        return gradients.gram(weights)
    roots = np.sqrt(fitting)[:, None]
    axes = orthonormal(columns * roots)
    weights = weights / _left_out(np.einsum("ij,ij->i", axes, axes)) ** 2
    slopes, columns = gradients.cross(axes * roots), axes / roots
    weighted = columns * weights[:, None]
    cross = gradients.cross(weighted) @ slopes.T
    explained = slopes @ (columns.T @ weighted) @ slopes.T
    return np.asarray(gradients.gram(weights) - cross - cross.T + explained)


def orthonormal(columns: Floats) -> Floats:
    """(rows, rank) orthonormal columns with the same span."""
    return columns @ whitening(columns)


def _with_replacement(gradients: Gradients, weights: Floats, repeats: Ints, strata: Ints) -> Floats:
    """Σⱼ nⱼ/(nⱼ - 1) Σᵢ (tⱼᵢ - t̄ⱼ)(tⱼᵢ - t̄ⱼ)ᵀ over the draws' weighted gradients t.

    This is equation 20 of Wang, Wang and Hu, with the divisor that makes it unbiased. A stratum
    with one draw has no variance to show, so it is joined with its neighbour.
    """
    import scipy.sparse

    sizes = np.bincount(strata, repeats)
    groups, group, filled = np.empty(len(sizes), int), 0, 0
    for stratum, size in enumerate(sizes.tolist()):
        groups[stratum] = group
        group, filled = (group + 1, 0) if filled + size >= 2 else (group, filled + size)
    groups = np.minimum(groups, max(group - 1, 0))[strata]
    draws = np.bincount(groups, repeats)
    spare = np.maximum(draws - 1, 1)
    membership = scipy.sparse.csr_array((weights, groups, np.arange(len(groups) + 1)))
    totals = gradients.cross(membership)
    squares = gradients.gram((draws / spare)[groups] * weights**2 / repeats)
    return np.asarray(squares - (totals / spare) @ totals.T)
