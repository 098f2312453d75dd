"""From an estimate on weighted rows to a `Fit`, with aliasing and separation told in words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dsub.core.aliasing import Identified, identify
from dsub.core.conclude import Answer, Deviances, conclude
from dsub.core.estimate import Correction, Estimate, Origin, estimate, solution_at, solve
from dsub.core.null_model import NullSums, null_deviances
from dsub.core.plain_fit import plain_fit
from dsub.core.plausibility import seldom_meant
from dsub.core.problem import Problem
from dsub.core.sample import Sample
from dsub.errors import DsubError, listing
from dsub.families.binomial import Binary
from dsub.families.kinds import Censored, Smooth, no_events
from dsub.formula.rows import Tally
from dsub.results.fit import Fit
from dsub.sampling.reservoir import Subsample


def plain_estimate(sample: Sample, rows: int, robust: bool) -> Estimate:
    """The weighted fit of the sample alone, as yet with no subsampling covariance."""
    fit = plain_fit(sample)
    unsummed = np.zeros(len(sample.weights), bool)
    origin = Origin.of(fit.sample, fit.coefficients, robust, unsummed, fit.working)
    nothing = Correction.none(origin)
    if fit.converged and fit.working and isinstance(sample.family, Smooth):  # it is at the minimum
        solution = solution_at(origin, nothing, fit.sample, nothing.gradient, True)
    else:
        solution = solve(origin, nothing)
    if (plain := estimate(solution, rows)) is None:
        raise DsubError(
            "the loss has no minimum that floating-point numbers can find.\n"
            "Look for extreme values in the response and the covariates, and transform or "
            "filter them."
        )
    return plain


def conclude_sample(
    problem: Problem,
    method: str,
    sample: Sample,
    fitted: Estimate,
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
    identified = identify(fitted, sample, problem)
    if not fitted.converged:
        failures = [
            *failures,
            "the solver did not converge: the minimum may lie at infinity, or at the edge of the "
            "link's range. Look for extreme values, or try another link.",
        ]
    warnings = [*warnings, *_aliasing(problem.names, identified)]
    if identified.diverging.any():
        separation = _separation(problem, sample, fitted, identified, drawn)
        if not identified.estimable.any():
            unproven = (
                f"\nThat holds in the {len(drawn.rows):,} rows kept. If a few other rows overlap, "
                "a larger n= (--n) or max_passes= (--max-passes) finds them."
            )
            raise DsubError(separation + unproven * bool(failures))
        warnings.append(f"{separation} The other terms are fitted to the remaining rows.")
    elif not identified.estimable.any():
        raise DsubError(f"no term can be estimated: {' '.join([*failures, *warnings])}")
    answer = Answer(
        fitted.family,
        identified.coefficients,
        identified.estimable,
        identified.covariance,
        fitted.robust,
        len(problem.names) - len(identified.aliased),
        Deviances(
            fitted.deviance,
            fitted.dispersion,
            fitted.log_likelihood,
            *null_deviances(replace(sample, family=fitted.family), fitted.matrix, null),
        ),
        fitted.bound(),
        identified.subsampling_covariance,
        identified.undetermined,
        smoothness=fitted.smoothed.reported() if fitted.smoothed else None,
    )
    warnings += seldom_meant(problem.recipe, drawn.rows, tally)
    return conclude(problem, answer, tally, passes, failures, warnings, method, drawn)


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
    problem: Problem, sample: Sample, fitted: Estimate, identified: Identified, drawn: Subsample
) -> str:
    recipe, response = problem.recipe, sample.observations.response
    assert recipe.model.formula.response is not None
    name = recipe.model.formula.response.text
    if isinstance(sample.family, Censored) and not (response := response[0]).any():
        return str(no_events(name))
    if fitted.saturated.all() and np.ptp(response) == 0:
        return (
            f'the response "{name}" is {response[0]:g} in every row, so no finite estimate exists '
            "(complete separation). Check the response and the filter."
        )
    causes = []
    for text, codes in recipe.codes(drawn.rows).items():
        by_level = pd.DataFrame({"live": ~fitted.saturated, "y": response}).groupby(codes)
        for code, level in by_level.agg(["min", "max"]).iterrows():
            if text != name and not level["live", "max"] and level["y", "min"] == level["y", "max"]:
                events = "only events" if level["y", "max"] else "no events"
                causes.append(f'level {recipe.levels[text][code]!r} of "{text}" has {events}')
    terms = listing((f'"{problem.names[k]}"' for k in np.flatnonzero(identified.diverging)), 12)
    cause = listing(causes) or f'"{name}" is predicted perfectly in some rows'
    if not causes and isinstance(sample.family, Binary) and set(np.unique(response)) == {0, 1}:
        for place, x in zip(problem.places, sample.observations.design.dense, strict=False):
            events, others = x[response == 1], x[response == 0]
            if np.ptp(x) and (others.max() <= events.min() or events.max() <= others.min()):
                cause = f'a threshold on "{problem.names[place]}" predicts "{name}" perfectly'
    fix = "Join such a level with another, or filter it out" if causes else "Leave such terms out"
    return f"separation: {cause}, so no finite estimate exists for {terms}. {fix}."
