"""One more pass, which adds up the scores at the estimate and gives the exact sandwich.

Clustered errors need it, since a cluster's sum cannot be estimated from a subsample. So do HC1 to
HC3, and robust errors whose sums have lost their digits. The pass also gives the exact Newton step.
If that is long beside the errors, the scores are not yet those of the fit, and it is taken again.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from dsub.arrays import Floats
from dsub.core import tuning
from dsub.core.aliasing import identify
from dsub.core.conclude import failed
from dsub.core.covariance import (
    Meat,
    RowScores,
    distance_in_errors,
    score_factors,
    with_sandwich,
    without_leverage,
)
from dsub.core.estimate import Estimate
from dsub.core.predicted import predicted
from dsub.core.problem import Problem
from dsub.core.sample import Sample
from dsub.core.scale import from_joint, joint_scores
from dsub.core.scores import ScorePass, ScoreSums, all_scores
from dsub.data.table import Batch
from dsub.engine.steps import Chain
from dsub.errors import plural
from dsub.families.base import Family
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Scaled, Uncurved
from dsub.families.terms import terms_of
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.linalg.basis import Basis
from dsub.linalg.matrix import Matrix, inverse
from dsub.results.fit import Fit
from dsub.results.record import Record


def with_exact_errors(problem: Problem, fit: Fit, sample: Sample, estimate: Estimate) -> Chain[Fit]:
    if fit.passes >= _most_passes(problem):
        return Fit(_failed(fit._record), fit._subsample)
    recipe, basis, count = problem.recipe, estimate.basis, estimate.family.predictors
    coordinates = Basis(basis.centre, basis.whitening, basis.gram[:0], basis.free[:0])
    power = problem.settings.leverage_power
    hat = (estimate.inverse_information.matrix, power) if power else None
    scores = partial(_scores, recipe, estimate.family, estimate.coefficients, coordinates, hat)
    rows = min(tuning.BATCH_NUMBERS // (recipe.cells_per_row * count**2), tuning.BATCH_ROWS)
    scales = isinstance(estimate.family, Scaled)
    shape = len(basis.centre) + scales, estimate.matrix.width + scales, count
    scan = ScorePass(
        recipe.model, scores, *shape, most_rows=max(rows, 100), lags=problem.settings.lags
    )
    then = partial(_after_scores, problem, fit, sample, estimate)
    return all_scores(scan, then, fit.passes, _most_passes(problem))


def _most_passes(problem: Problem) -> int:
    """The first pass that the kind of error needs comes on top of `max_passes`."""
    return problem.settings.max_passes + problem.needs_scores


def _scores(
    recipe: Recipe,
    family: Family,
    coefficients: Floats,
    basis: Basis,
    hat: tuple[Floats, float] | None,
    batch: Batch,
) -> Iterator[RowScores]:
    """`hat` is the inverse of the information, and `Settings.leverage_power`."""
    block, eta = predicted(batch, recipe, family, coefficients, Tally())
    observed = block.observations(family)
    terms = terms_of(family, observed, eta, family.derivatives(observed.response, eta), robust=True)
    # Least squares has its exact Hessian from the scan, and a quantile has none.
    curvatures = None if isinstance(family, Uncurved | LeastSquares) else terms.grams["hessian"]
    matrix = Matrix.of(observed.design, basis.centre, basis.whitening)
    if isinstance(family, Scaled):
        scores = joint_scores(matrix, terms.slope, terms.scalars["equation"])
        yield RowScores.written_out(block.rows, scores, observed.repeats)
        return
    factors = score_factors(terms, observed)
    if hat is not None:
        weights = terms.grams.get("information", terms.grams["hessian"])
        weights = weights if observed.repeats is None else weights / observed.repeats
        factors = without_leverage(factors, weights * matrix.quadratic(hat[0]), hat[1])
    yield RowScores(block.rows, matrix, terms.slope, factors, curvatures)


def _after_scores(
    problem: Problem,
    fit: Fit,
    sample: Sample,
    estimate: Estimate,
    meats: Mapping[int, Meat],
    sums: ScoreSums,
    passes: int,
) -> Chain[Fit]:
    basis, meat, before = estimate.basis, meats[0], replace(fit._record, passes=passes)
    if estimate.scale_rates is not None:
        meat = meat.mapped(from_joint(estimate.scale_rates))
    bread = inverse(sums.hessian + estimate.penalty, basis.free) if np.ndim(sums.hessian) else None
    to_terms = basis.to_terms(estimate.bread if bread is None else bread)
    slide = identify(estimate, sample, problem).slide[:, problem.places]
    exact = with_sandwich(before, influence := slide @ to_terms, meat, sums.labels)
    if estimate.smoothed is not None:
        bias = estimate.dispersion * slide @ estimate.smoothed.bias @ slide.T
        exact = replace(exact, covariance=exact.covariance + bias)
    if isinstance(estimate.family, Uncurved):
        return Fit(exact if meat.clusters else _with_bound(before, exact, problem), fit._subsample)

    gradient = meat.gradient + sample.ridge_at(basis, estimate.coefficients)[0]
    step, allowed = -influence @ gradient, tuning.LONGEST_LAST_STEP
    distance = distance_in_errors(step, before, influence, meat)
    if not meat.clusters:  # the bound was in errors that were too large, and is now measured
        allowed = min(allowed, problem.settings.tolerance)
        exact = replace(exact, error_bound=distance, subsampling_covariance=np.outer(step, step))
    if distance <= allowed or not fit.converged:
        return Fit(exact, fit._subsample)
    nearer = replace(
        before if passes < _most_passes(problem) else exact,
        coefficients=before.coefficients + step,
        subsampling_covariance=0 * before.covariance,
    )
    estimate = replace(estimate, coefficients=estimate.coefficients - to_terms @ gradient)
    return with_exact_errors(problem, Fit(nearer, fit._subsample), sample, estimate)


def _with_bound(before: Record, exact: Record, problem: Problem) -> Record:
    """With the bound in the exact errors, for a loss that has no Newton step to measure it by."""
    ratios = np.diag(before.covariance) / np.maximum(np.diag(exact.covariance), 1e-300)
    bound = before.error_bound * float(np.sqrt(ratios[before.estimable].max()))
    exact = replace(exact, error_bound=bound)
    return _failed(exact) if exact.converged and bound > problem.settings.tolerance else exact


def _failed(record: Record) -> Record:
    return failed(
        record,
        f"the standard errors are not exact after {plural(record.passes, 'pass')}, since some "
        "rows' scores are far smaller than others'. Raise max_passes= (--max-passes) or n= (--n).",
    )
