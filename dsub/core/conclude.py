"""From any structure's or sampler's answer to a `Fit`, with the warnings that all of them share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.core.problem import Problem
from dsub.errors import DsubError, listing
from dsub.families.base import Family
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import VarianceModel
from dsub.formula.factors import references
from dsub.formula.rows import Tally
from dsub.formula.smooths import refuse_smooths
from dsub.results import smooths
from dsub.results.effects import AbsorbedFactors
from dsub.results.fit import Fit
from dsub.results.random_effects import RandomEffects
from dsub.results.record import Goodness, Record, Smoothness
from dsub.sampling.reservoir import Subsample


class Deviances(NamedTuple):
    """The table's totals at the answer. They are NaN where a family has no such number."""

    deviance: float
    dispersion: float
    log_likelihood: float
    #: That of the model with an intercept and the offset alone.
    null_deviance: float = np.nan
    #: Least squares without a constant takes its R² from this sum of squares, which is not centred.
    uncentred: float | None = None


@dataclass(frozen=True)
class Answer:
    """Arrays are in the formula's order, and mean what they mean in a `Record`."""

    #: With its own parameters estimated.
    family: Family
    coefficients: Floats
    estimable: Bools
    covariance: Floats
    #: Whether that is a sandwich.
    robust: bool
    #: The terms that are not aliased, and any absorbed effects.
    rank: int
    deviances: Deviances
    error_bound: float
    subsampling_covariance: Floats | None = None
    undetermined: Floats | None = None
    absorbed: AbsorbedFactors | None = None
    smoothness: Smoothness | None = None
    random: RandomEffects | None = None


def conclude(
    problem: Problem,
    answer: Answer,
    tally: Tally,
    passes: int,
    failures: Sequence[str] = (),
    warnings: Sequence[str] = (),
    method: str = "auto",
    subsample: Subsample | None = None,
) -> Fit:
    """`failures` are the checks that the method failed, as sentences."""
    recipe, settings, deviances = problem.recipe, problem.settings, answer.deviances
    if recipe.curves and answer.smoothness is None:
        refuse_smooths(f'method "{method}"')
    terms, rank, covariance = len(answer.coefficients), answer.rank, answer.covariance
    warnings = [*failures, *warnings, *references.unused(recipe, answer.estimable)]
    if np.isnan(deviances.dispersion) or (answer.absorbed and rank >= tally.observations):
        counted = "terms and effects" if answer.absorbed else "terms"
        warnings.append(f"there are no more rows than {counted}, so there are no standard errors.")
    elif not failures:
        _require_variances(problem, answer)
    cov = "robust" if answer.robust and settings.cov == "model" else settings.cov
    if cov == "hc1" and answer.robust:
        covariance = covariance * tally.observations / max(tally.observations - rank, 1)
    if settings.lasso:
        zeros = int(np.sum(answer.estimable & (answer.coefficients == 0)))
        rank, covariance = rank - zeros, np.nan * covariance
        if smoothness := answer.smoothness:
            is_used = answer.estimable & (answer.coefficients != 0)
            columns = sum(int(is_used[curve.places].sum()) for curve in recipe.curves)
            edf = rank - columns + sum(curve.edf for curve in smoothness.curves)
            answer = replace(answer, smoothness=smoothness._replace(edf=edf))
    if (skipped := recipe.model.schema.skipped).rows:
        tally = tally.with_skipped(skipped)
        if subsample is not None:
            rows = replace(subsample.rows, index=skipped.places(subsample.rows.index))
            subsample = replace(subsample, rows=rows)
    has_none = answer.absorbed or answer.random or recipe.model.formula.instruments
    kept, effective, largest = tally.used * (not has_none), float(tally.used), 1.0
    if subsample is not None:
        weights = subsample.weights
        kept, effective, largest = (
            len(weights),
            weights.sum() ** 2 / np.sum(weights**2),
            weights.max(),
        )
    noise, undetermined = answer.subsampling_covariance, answer.undetermined
    record = Record(
        recipe=recipe,
        family=answer.family,
        method=method,
        cov=cov,
        lags=settings.lags,
        ridge=settings.ridge,
        lasso=settings.lasso,
        seed=settings.seed,
        coefficients=answer.coefficients,
        estimable=answer.estimable,
        covariance=covariance,
        subsampling_covariance=np.broadcast_to(0.0, (terms, terms)) if noise is None else noise,
        undetermined=np.empty((0, terms)) if undetermined is None else undetermined,
        rank=rank,
        deviance=float(deviances.deviance),
        dispersion=float(deviances.dispersion),
        log_likelihood=float(deviances.log_likelihood),
        goodness=_goodness(
            answer, tally.observations, answer.smoothness.edf if answer.smoothness else rank
        ),
        error_bound=float(answer.error_bound),
        tally=tally,
        subsample_size=kept,
        effective_sample_size=float(effective),
        largest_weight=float(largest),
        passes=passes,
        converged=not failures,
        warnings=tuple(dict.fromkeys([*warnings, *settings.warnings, *tally.remarks()])),
        absorbed=answer.absorbed,
        smoothness=answer.smoothness,
        random=answer.random,
    )
    if recipe.curves:
        record = replace(record, warnings=(*record.warnings, *smooths.too_stiff(record)))
    return Fit(record, subsample)


def failed(record: Record, failure: str) -> Record:
    """The record of a fit that failed a check only once its errors were known."""
    return replace(record, converged=False, warnings=(failure, *record.warnings))


def _goodness(answer: Answer, rows: int, rank: float) -> Goodness:
    """As statsmodels defines them."""
    deviance, _, _, null, uncentred = answer.deviances
    if not isinstance(answer.family, LeastSquares):
        return Goodness(null)
    total, before = (null, rows - 1) if uncentred is None else (uncentred, rows)
    left = deviance / total if total > 0 else np.nan
    return Goodness(null, 1 - left, 1 - left * before / (rows - rank) if rows > rank else np.nan)


def _require_variances(problem: Problem, answer: Answer) -> None:
    """A variance is 0 only without residuals, or where a penalty holds a term that moves no row."""
    variances, has_residuals = np.diag(answer.covariance), answer.deviances.dispersion > 0
    lost = (variances == 0) & has_residuals & isinstance(answer.family, VarianceModel)
    if problem.settings.penalty:
        lost &= answer.coefficients != 0
    if (lost := (lost | ~np.isfinite(variances)) & answer.estimable).any():
        terms = listing(f'"{problem.names[term]}"' for term in np.flatnonzero(lost))
        raise DsubError(
            f"the variance of {terms} is too large or too small for floating-point numbers.\n"
            "Change the units of the response, the weights or these terms."
        )
