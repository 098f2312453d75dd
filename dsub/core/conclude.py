"""From any method's estimate to a checked `Fit`, with its warnings in words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dsub.core.aliasing import Identified, identify
from dsub.core.estimate import Correction, Estimate, Origin, estimate, solve
from dsub.core.null_model import NullSums, goodness
from dsub.core.plain_fit import plain_fit
from dsub.core.plausibility import seldom_meant
from dsub.core.problem import Problem
from dsub.core.sample import Sample
from dsub.errors import DsubError, listing
from dsub.formula.factors import references
from dsub.formula.rows import Tally
from dsub.results.fit import Fit
from dsub.results.record import Record
from dsub.sampling.reservoir import Subsample


def plain_estimate(sample: Sample, rows: int, robust: bool) -> Estimate:
    """The weighted fit of the sample alone, as yet with no subsampling covariance."""
    fit = plain_fit(sample)
    origin = Origin.of(fit.sample, fit.coefficients, robust, np.zeros(len(sample.weights), bool))
    found = estimate(solve(origin, Correction.none(origin)), rows)
    if found is None:
        raise DsubError(
            "the loss has no minimum that floating-point numbers can find.\n"
            "Look for extreme values in the response and the covariates, and transform or "
            "filter them."
        )
    return found


def conclude(
    problem: Problem,
    method: str,
    sample: Sample,
    found: Estimate,
    tally: Tally,
    drawn: Subsample,
    *,
    passes: int,
    failures: Sequence[str] = (),
    warnings: Sequence[str] = (),
    null: NullSums | None = None,
) -> Fit:
    """`failures` are the checks that the method failed, as sentences.

    Without the table's `null` sums, the null deviance is estimated from the sample alone.
    """
    recipe, settings = problem.recipe, problem.settings
    identified = identify(
        found,
        sample.observations.design,
        problem.places,
        sample.is_penalised,
        problem.aliasing_order,
    )
    if not found.converged:
        failures = [
            *failures,
            "the solver did not converge: the minimum may lie at infinity, or at the edge of the "
            "link's range. Look for extreme values, or try another link.",
        ]
    warnings = [*failures, *warnings, *_aliasing(problem.names, identified)]
    warnings += references.unused(recipe, identified.estimable)
    if identified.diverging.any():
        separation = _separation(problem, sample, found, identified, drawn)
        if not identified.estimable.any():
            unproven = (
                f"\nThat holds in the {len(drawn.rows):,} rows kept. If a few other rows overlap, "
                "a larger n= (--n) or max_passes= (--max-passes) finds them."
            )
            raise DsubError(separation + unproven * bool(failures))
        warnings.append(f"{separation} The other terms are fitted to the remaining rows.")
    elif not identified.estimable.any():
        raise DsubError(f"no term can be estimated: {' '.join(warnings)}")
    if np.isnan(found.dispersion):
        warnings.append("there are no more rows than terms, so there are no standard errors.")
    elif not failures:
        _require_variances(problem.names, identified, found)
    warnings += [*settings.warnings, *seldom_meant(recipe, drawn.rows, tally)]
    if (skipped := recipe.model.schema.skipped).rows:
        tally = tally.with_skipped(skipped)
        drawn = replace(drawn, rows=replace(drawn.rows, index=skipped.places(drawn.rows.index)))
    rank, covariance = len(problem.names) - len(identified.aliased), identified.covariance
    if settings.lasso:
        rank, covariance = int(np.count_nonzero(identified.coefficients)), np.nan * covariance
    sample, rows = replace(sample, family=found.family), tally.observations
    record = Record(
        recipe=recipe,
        family=found.family,
        method=method,
        cov="robust" if found.robust else "model",
        ridge=settings.ridge,
        seed=settings.seed,
        coefficients=identified.coefficients,
        estimable=identified.estimable,
        covariance=covariance,
        subsampling_covariance=identified.subsampling_covariance,
        undetermined=identified.undetermined,
        rank=rank,
        deviance=found.deviance,
        dispersion=found.dispersion,
        log_likelihood=found.log_likelihood,
        error_bound=found.bound(),
        tally=tally,
        subsample_size=len(sample.sampling_weights),
        effective_sample_size=float(drawn.weights.sum() ** 2 / (drawn.weights**2).sum()),
        largest_weight=float(drawn.weights.max()),
        passes=passes,
        converged=not failures,
        warnings=(*warnings, *tally.remarks()),
        lasso=settings.lasso,
        goodness=goodness(sample, found, null, rows, rank),
    )
    return Fit(record, drawn)


def _require_variances(names: list[str], identified: Identified, found: Estimate) -> None:
    """Only a fit without residuals has a variance of 0."""
    variances = np.diag(identified.covariance)
    lost = ~np.isfinite(variances) | (
        (variances == 0) & (found.dispersion > 0) & found.family.models_variance
    )
    if (lost := lost & identified.estimable).any():
        terms = listing(f'"{names[term]}"' for term in np.flatnonzero(lost))
        raise DsubError(
            f"the variance of {terms} is too large or too small for floating-point numbers.\n"
            "Change the units of the response, the weights or these terms."
        )


def _aliasing(names: list[str], identified: Identified) -> list[str]:
    def quoted(terms: list[int]) -> str:
        return listing(f'"{names[term]}"' for term in terms)

    warnings = [
        f'"{names[term]}" is collinear with {quoted(others)}, so it is not estimated. '
        "The other terms are those of the model without it."
        for term, others in identified.aliased.items()
        if others
    ]
    if empty := [term for term, others in identified.aliased.items() if not others]:
        warnings.append(f"not estimated, being 0 in every row (aliased): {quoted(empty)}.")
    return warnings


def _separation(
    problem: Problem, sample: Sample, found: Estimate, identified: Identified, drawn: Subsample
) -> str:
    recipe, response = problem.recipe, sample.observations.response
    assert recipe.model.formula.response is not None
    name = recipe.model.formula.response.text
    if found.saturated.all() and np.ptp(response) == 0:
        return (
            f'the response "{name}" is {response[0]:g} in every row, so no finite estimate exists '
            "(complete separation). Check the response and the filter."
        )
    causes = []
    for text, codes in recipe.codes(drawn.rows).items():
        by_level = pd.DataFrame({"live": ~found.saturated, "y": response}).groupby(codes)
        for code, level in by_level.agg(["min", "max"]).iterrows():
            if text != name and not level["live", "max"] and level["y", "min"] == level["y", "max"]:
                events = "only events" if level["y", "max"] else "no events"
                causes.append(f'level {recipe.levels[text][code]!r} of "{text}" has {events}')
    terms = listing((f'"{problem.names[k]}"' for k in np.flatnonzero(identified.diverging)), 12)
    cause = listing(causes) or f'"{name}" is predicted perfectly in some rows'
    if not causes and sample.family.binary and set(np.unique(response)) == {0, 1}:
        for place, x in zip(problem.places, sample.observations.design.dense, strict=False):
            events, others = x[response == 1], x[response == 0]
            if np.ptp(x) and (others.max() <= events.min() or events.max() <= others.min()):
                cause = f'a threshold on "{problem.names[place]}" predicts "{name}" perfectly'
    fix = "Join such a level with another, or filter it out" if causes else "Leave such terms out"
    return f"separation: {cause}, so no finite estimate exists for {terms}. {fix}."
