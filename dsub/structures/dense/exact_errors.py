"""One more pass, which adds up the scores at the estimate and gives the exact sandwich.

Clustered errors need it, since a cluster's sum cannot be estimated from a subsample. So do robust
errors whose sums have lost their digits. The pass also gives the exact Newton step. If that is long
beside the errors, the scores are not yet those of the full-data fit, and it is taken again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsub.arrays import Floats
from dsub.core import tuning
from dsub.core.aliasing import identify
from dsub.core.estimate import Estimate
from dsub.core.predicted import predicted
from dsub.core.problem import Problem
from dsub.core.sample import Sample
from dsub.core.sandwich import score_rows
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.engine.steps import Chain, Step
from dsub.errors import plural
from dsub.families.base import Family
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.linalg.matrix import Matrix, inverse
from dsub.linalg.roots import root_in_turn, root_of, sandwich
from dsub.results.fit import Fit
from dsub.results.record import Record
from dsub.structures.dense.clusters import Cells, clustered, count_if_needed, gathered


@dataclass(frozen=True)
class _ScoreSums:
    """In the estimate's working coordinates."""

    gradient: Floats
    hessian: Floats | float
    #: The rows' scores as a root; or with clusters, pieces of their sums by cell.
    root: Floats
    cells: list[Cells]


@dataclass(frozen=True)
class _ScorePass(Pass[_ScoreSums]):
    recipe: Recipe
    family: Family
    coefficients: Floats
    centre: Floats
    whitening: Floats

    @property
    def request(self) -> Request:
        rows = tuning.BATCH_NUMBERS // (self.recipe.cells_per_row * self.family.predictors**2)
        return replace(
            self.recipe.model.request(), most_rows=min(max(rows, 100), tuning.BATCH_ROWS)
        )

    @property
    def has_hessian(self) -> bool:
        """Least squares has its exact one from the scan, and a quantile has none."""
        return self.family.curved and not self.family.quadratic

    def start(self) -> _ScoreSums:
        terms = len(self.coefficients)
        return _ScoreSums(np.zeros(terms), 0.0, np.zeros((0, terms)), [])

    def add(self, summary: _ScoreSums, batch: Batch) -> _ScoreSums:
        numbers = predicted(batch, self.recipe, self.family, self.coefficients, Tally())
        if not len(numbers.rows):
            return summary
        observed, model, added = numbers.observed, self.recipe.model, self.start()
        derivatives = self.family.derivatives(observed.response, numbers.eta)
        matrix = Matrix.of(observed.design, self.centre, self.whitening)
        slopes = observed.weights * derivatives.slope
        if self.has_hessian:
            added = replace(added, hessian=matrix.gram(observed.weights * derivatives.curvature))
        if model.clusters:
            added = replace(added, cells=[Cells.of(model, numbers.rows, matrix, slopes)])
        else:
            terms = self.family.terms_of(observed, numbers.eta, derivatives, robust=True)
            rows = score_rows(matrix, terms, observed)
            added = replace(added, root=root_in_turn(rows, len(self.coefficients)))
        return self.merge(summary, replace(added, gradient=matrix.total(slopes)))

    def merge(self, first: _ScoreSums, second: _ScoreSums) -> _ScoreSums:
        return _ScoreSums(
            first.gradient + second.gradient,
            first.hessian + second.hessian,
            root_of(first.root, second.root) if len(first.root) + len(second.root) else first.root,
            gathered(first.cells + second.cells),
        )


def with_exact_errors(problem: Problem, fit: Fit, sample: Sample, estimate: Estimate) -> Chain[Fit]:
    """The fit, after that pass if it needs one."""
    if not (problem.recipe.model.clusters or estimate.has_lost_digits):
        return fit
    assert fit._subsample is not None
    sums_each = len(estimate.basis.centre) * estimate.basis.predictors
    then = partial(_score_pass, problem, fit, sample, estimate)
    count = count_if_needed(fit._record, fit._subsample.rows, sums_each)
    return then() if count is None else Step(count, then)


def _score_pass(
    problem: Problem, fit: Fit, sample: Sample, estimate: Estimate, _: object = None
) -> Chain[Fit]:
    # The first pass for clusters comes on top of `max_passes`.
    if fit.passes >= problem.settings.max_passes + bool(problem.recipe.model.clusters):
        return Fit(_failed(fit._record), fit._subsample)
    basis = estimate.basis
    scan = _ScorePass(
        problem.recipe, estimate.family, estimate.coefficients, basis.centre, basis.whitening
    )
    return Step(scan, partial(_after_pass, problem, fit, sample, estimate, scan.has_hessian))


def _after_pass(
    problem: Problem,
    fit: Fit,
    sample: Sample,
    estimate: Estimate,
    has_hessian: bool,
    sums: _ScoreSums,
) -> Chain[Fit]:
    basis, order = estimate.basis, np.argsort(problem.places)
    bread = inverse(sums.hessian + estimate.penalty, basis.free) if has_hessian else None
    to_terms = basis.to_terms(estimate.bread if bread is None else bread)
    design, preference = sample.observations.design, problem.aliasing_order
    slide = identify(estimate, design, problem.places, preference=preference).slide
    influence = slide @ to_terms[order]
    record = replace(fit._record, passes=fit.passes + 1)
    if sums.cells:
        exact, variances = clustered(record, influence, sums.cells)
    else:
        exact = replace(record, covariance=sandwich(influence, sums.root))
        variances = np.diag(exact.covariance)

    if not estimate.family.curved:
        return Fit(exact if sums.cells else _with_bound(record, exact, problem), fit._subsample)
    gradient = sums.gradient + sample.penalty(basis, estimate.coefficients)[0]
    step = -influence @ gradient
    # An error of 0, as of a level whose responses are all alike, is met only up to rounding.
    rounding = 1e-6 * record.standard_errors + 1e-13 * np.abs(record.coefficients) + 1e-300
    distance = np.nanmax(np.abs(step) / (np.sqrt(variances) + rounding), initial=0.0)
    allowed = tuning.LONGEST_LAST_STEP
    if not sums.cells:  # the bound was in errors that were too large, and is now measured
        allowed = min(allowed, problem.settings.tolerance)
        exact = replace(
            exact, error_bound=float(distance), subsampling_covariance=np.outer(step, step)
        )
    if distance <= allowed or not fit.converged:
        return Fit(exact, fit._subsample)
    nearer = replace(
        record,
        coefficients=record.coefficients + step,
        subsampling_covariance=0 * record.covariance,
    )
    if nearer.passes >= problem.settings.max_passes + bool(sums.cells):
        nearer = replace(exact, coefficients=nearer.coefficients)
    estimate = replace(estimate, coefficients=estimate.coefficients - to_terms @ gradient)
    return _score_pass(problem, Fit(nearer, fit._subsample), sample, estimate)


def _with_bound(before: Record, exact: Record, problem: Problem) -> Record:
    """With the bound in the exact errors, for a loss that has no Newton step to measure it by."""
    ratios = np.diag(before.covariance) / np.maximum(np.diag(exact.covariance), 1e-300)
    bound = before.error_bound * float(np.sqrt(ratios[before.estimable].max()))
    exact = replace(exact, error_bound=bound)
    return _failed(exact) if exact.converged and bound > problem.settings.tolerance else exact


def _failed(record: Record) -> Record:
    failure = (
        f"the standard errors are not exact after {plural(record.passes, 'pass')}, since some "
        "rows' scores are far smaller than others'. Raise max_passes= (--max-passes) or n= (--n)."
    )
    return replace(record, converged=False, warnings=(failure, *record.warnings))
