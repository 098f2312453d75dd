"""From an estimate and an earlier sample to the scores by which a scan draws its rows.

A row's score is about its chance of being kept:

    gain · weight · (priority + floor + misfit · slope²) · leverage + base

The priority is the family's, and is usually the curvature. The earlier sample sets the constants,
so that the scores add up to the size that is wanted.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from dsub.arrays import Floats
from dsub.core import tuning
from dsub.core.null_model import has_null_model, null_fit
from dsub.core.sample import Sample
from dsub.families.base import Family, RowTerms
from dsub.families.gaussian import LeastSquares
from dsub.families.glm import Glm
from dsub.families.kinds import Tuned, has_unit_dispersion
from dsub.families.rowwise import squared_length, trace
from dsub.families.terms import terms_of
from dsub.formula.recipe import Recipe
from dsub.formula.rows import WEIGHTING
from dsub.linalg.basis import Basis
from dsub.linalg.matrix import Matrix, inverse
from dsub.linalg.moments import Geometry


@dataclass(frozen=True)
class Scoring:
    """Where a scan expands the loss, and how it scores a row there."""

    family: Family
    coefficients: Floats
    robust: bool
    #: The names of the Gram matrices to add up.
    grams: tuple[str, ...]
    #: How the kernel measures a row's leverage.
    geometry: Geometry
    floor: float
    misfit: float
    gain: float
    base: float
    #: The largest key with which a row can stay in the subsample.
    limit: float
    #: Whether the coefficients claim a separation, which any row may refute.
    separated: bool
    #: The factors whose levels get sums of their own, from the one with the most levels down.
    summed_factors: tuple[str, ...]
    #: Where the null model's sums are taken; None if the family has no such model.
    null_intercept: Floats | None

    @property
    def rates(self) -> tuple[str, ...]:
        """The names of the sums by level, among those of `Glm.rates`."""
        return ("hessian", "fourth", *self.grams[1:]) if self.summed_factors else ()


def scoring_at(
    recipe: Recipe,
    sample: Sample,
    coefficients: Floats,
    size: int,
    robust: bool,
    refinements: int = 0,
) -> Scoring:
    """Scores at `coefficients` that add up to about `size`.

    `refinements` counts the scans that have improved the coefficients since a plain fit.
    """
    observed, rows = sample.observations, sample.sampling_weights.sum()
    # The share of a residual by which the linear predictors are still expected to move.
    share = np.sqrt(len(coefficients) / len(observed.weights)) / tuning.GAIN_OF_A_SCAN**refinements
    if isinstance(family := sample.family, Tuned):
        family = family.for_scan(observed.response, sample.eta(coefficients), sample.counts, share)
    eta, derivatives = replace(sample, family=family).at(coefficients)
    terms = terms_of(family, observed, eta, derivatives, robust)
    saturated = sample.saturated(derivatives)

    def floored(values: Floats) -> tuple[Floats, float]:
        mean = np.average(np.abs(values), weights=sample.weights)
        least = tuning.LEAST_MEAN_CURVATURE if saturated.any() else 1e-200
        floor = tuning.CURVATURE_FLOOR * max(mean, least)
        return sample.weights * (np.abs(values) + floor), float(floor)

    # A saturated row that was sure to be drawn may be an outlier. Left out, it stays outlying.
    counted = ~sample.far_out(derivatives) | (sample.sampling_weights > 1)
    counted |= not counted.any()
    basis, matrix = Basis.of(observed.design, floored(trace(derivatives.curvature))[0] * counted)
    priorities, floor = floored(family.priority(observed.response, eta, derivatives))
    mass = priorities @ counted
    dispersion = max(
        sample.weights @ squared_length(derivatives.slope) / mass,
        1.0 if has_unit_dispersion(family) else 1e-20 * np.mean(eta**2) + 1e-200,
    )
    # Leverages average the rank, and squared slopes the dispersion times the curvature.
    mass *= max(basis.rank, 1)
    if recipe.model.roles.keys() & set(WEIGHTING):
        # But not in a level of little weight and much noise, all of whose rows would be outlying.
        misfits = sample.weights * counted * squared_length(derivatives.slope)
        by_leverage = misfits @ matrix.quadratic(basis.leverage_metric()) / mass
        dispersion = max(dispersion, by_leverage / tuning.MOST_MISFIT)
    mass *= 1 + tuning.RESIDUAL_SHARE
    # Least squares is exact from its sums alone, so they keep every digit.
    is_narrow = not (isinstance(family, LeastSquares) or saturated.any())
    is_narrow = is_narrow and _float32_serves(basis, matrix, sample.sampling_weights, terms)
    return Scoring(
        family,
        coefficients,
        robust,
        tuple(terms.grams),
        _geometry(basis, np.float32 if is_narrow else np.float64, recipe.has_factors),
        floor=floor,
        misfit=float(tuning.RESIDUAL_SHARE / dispersion),
        gain=float((1 - tuning.UNIFORM_SHARE) * size / mass),
        base=float(tuning.UNIFORM_SHARE * size / rows),
        limit=tuning.LARGEST_KEY if rows > tuning.KEY_LIMIT_FROM * size else np.inf,
        separated=bool(saturated.any()),
        summed_factors=summed_factors(recipe, family, robust),
        null_intercept=null_fit(sample)[0] if has_null_model(family) else None,
    )


def summed_factors(recipe: Recipe, family: Family, robust: bool) -> tuple[str, ...]:
    # Least squares has no remainder. Only its sandwich changes with the shifts.
    if not isinstance(family, Glm) or (isinstance(family, LeastSquares) and not robust):
        return ()
    if robust and "freq_weights" in recipe.model.roles:  # the sandwich's rates do not count them
        return ()
    counts = {text: len(recipe.levels.get(text, ())) for text in recipe.model.factors}
    many = (text for text, count in counts.items() if count >= tuning.MANY_LEVELS)
    return tuple(sorted(many, key=lambda text: -counts[text]))


def _geometry(basis: Basis, precision: Any, with_factors: bool) -> Geometry:
    """Whitening is half of the kernel's work. Columns that are far from collinear are only scaled.

    A row's squared length then stands in for its leverage. That length would depend on a factor's
    contrasts, which must not change the rows that are kept, so a model with one is whitened.
    """
    whitening, metric = basis.whitening, basis.leverage_metric()
    if not with_factors and len(metric) >= tuning.MANY_COLUMNS and basis.free.all():
        spreads = np.linalg.norm(solve_triangular(whitening, np.eye(len(metric))), axis=0)
        if np.linalg.norm(spreads[:, None] * whitening, 2) ** 2 < tuning.MOST_UNDERRATING:
            whitening, metric = np.diag(1 / spreads), np.eye(len(metric))
    return Geometry(basis.centre, whitening.astype(precision).astype(float), metric, precision)


def _float32_serves(basis: Basis, matrix: Matrix, weights: Floats, terms: RowTerms) -> bool:
    """Whether the Hessian and any sandwich cancel little, and every factor is well in range."""
    hessian = matrix.gram(weights * terms.grams["hessian"])
    covariance = inverse(hessian, np.ones(len(hessian), bool)) if basis.free.all() else None
    if covariance is None or (np.diag(covariance) * np.diag(hessian)).max() > tuning.MOST_INFLATION:
        return False
    if "scores" in terms.grams:
        meat = matrix.gram(weights * terms.grams["scores"])
        influence = basis.stacked(len(meat) // matrix.width).to_terms(covariance)
        variances = np.einsum("ij,ij->i", influence @ meat, influence)
        if (influence**2 @ np.diag(meat) > tuning.MOST_SANDWICH_INFLATION * variances).any():
            return False
    scales = np.abs(np.diag(basis.whitening))
    sizes = np.r_[scales, [np.abs(values).max() or 1.0 for values in terms.grams.values()]]
    cancelling = np.abs(basis.whitening / scales[:, None]).max(initial=0.0)
    is_in_range = max(sizes.max(), 1 / sizes.min()) < tuning.FLOAT32_RANGE
    return bool(cancelling < tuning.MOST_CANCELLING and is_in_range)
