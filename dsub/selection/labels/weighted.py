"""Labelled rows go in. Out comes their weighted `Fit`, or a guess of the coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints
from dsub.assisted.clusters import clustered
from dsub.assisted.precision import LabelInfluence, expected_squares, left_out
from dsub.core.estimate import Estimate
from dsub.core.gradients import Gradients
from dsub.core.null_model import null_fit
from dsub.core.plain_fit import plain_fit
from dsub.core.problem import Problem
from dsub.core.sample import Sample
from dsub.core.sampled import conclude_sample, plain_estimate
from dsub.core.variance import with_variance
from dsub.data.columns import normalise
from dsub.errors import DsubError, plural
from dsub.families.binomial import Binary
from dsub.families.glm import Glm, as_glm
from dsub.families.kinds import extras
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows, Tally
from dsub.results.fit import Fit
from dsub.sampling.reservoir import Subsample, row_of_table

# A pilot's responses are drawn towards their mean as if by so many rows for each term.
_PRIOR_ROWS = 0.25


def rows_of(recipe: Recipe, table: pa.Table, places: Ints) -> Rows:
    """The model's columns of some rows, which stand at `places` in the whole table."""
    sources = recipe.model.sources
    columns = {name: normalise(table[sources[name]]) for name in recipe.model.used}
    return Rows(columns, places, row_of_table)


def guess(problem: Problem, pilot: Rows, cautious: bool = False) -> Floats:
    """Coefficients, in the design's order, from those rows of a pilot that have a response.

    Small pilots are often separated. Responses drawn a little towards their mean never are. A
    `cautious` guess keeps only the share of the slopes that is not noise (James and Stein).
    """
    rows = labelled(problem, pilot)
    sample = problem.sample(rows, np.ones(len(rows)))
    response = sample.observations.response
    if np.ptp(response) == 0:
        raise DsubError(
            f"all {plural(len(rows), 'response')} of the pilot are the same, so it cannot guide "
            "the choice.\nTake a larger pilot, or guess with coefficients= (--coefficients)."
        )
    prior = _PRIOR_ROWS * len(problem.recipe.names)
    shrunk = (len(rows) * response + prior * response.mean()) / (len(rows) + prior)
    observations = replace(sample.observations, response=shrunk)
    fit = plain_fit(sample := replace(sample, observations=observations))
    if not cautious:
        return fit.coefficients
    (intercept, null), terms = null_fit(sample), len(fit.coefficients)
    centre = np.r_[intercept * observations.design.intercept, np.zeros(terms - 1)]
    mean_deviance = 2 * fit.loss() / max(len(rows) - terms, 1)
    dispersion = 1.0 if isinstance(sample.family, Binary) else max(mean_deviance, 1.0)
    signal = max((null - 2 * fit.loss()) / dispersion - terms, 0.0) * (len(rows) > 2 * terms)
    return np.asarray(centre + signal / (signal + terms) * (fit.coefficients - centre))


def labelled(problem: Problem, rows: Rows) -> Rows:
    complete, lacking = rows.complete(
        problem.recipe.model.used, optional=problem.recipe.model.optional
    )
    if not len(complete):
        name = next(iter(lacking), "the response")
        raise DsubError(
            f'none of the {plural(len(rows), "row")} has a value of "{name}". Fill in the labels.'
        )
    return complete


def missing_labels(chosen: int, answered: int) -> list[str]:
    if answered == chosen:
        return []
    return [
        f"the label is missing in {chosen - answered:,} of the {chosen:,} chosen rows, which the "
        "fit leaves out. It assumes that labels are missing at random: that whether one is "
        "missing has nothing to do with its value, given the covariates."
    ]


def require_enough(terms: int, rows: int) -> None:
    if rows <= terms:
        raise DsubError(
            f"{plural(rows, 'labelled row')} cannot determine "
            f"{plural(terms, 'term')} and their errors.\n"
            "Choose and label more rows, or fit a smaller model."
        )


def answered(problem: Problem, chosen: Subsample, portions: Floats | None = None) -> Subsample:
    """The rows that have a label, with their chances of having one.

    The strata are the waves. `portions` are as in `WaveChances`; without them, each stands alone.
    """
    kept = np.isin(chosen.rows.index, labelled(problem, chosen.rows).index)
    require_enough(len(problem.recipe.names), int(kept.sum()))
    if portions is None:
        portions = np.eye(chosen.strata.max() + 1)[:, chosen.strata]
    labels, sizes = (np.bincount(chosen.strata, x, len(portions)) for x in (kept, None))
    known, rate = chosen.where(kept), 1 - (1 - labels / np.maximum(sizes, 1)) @ portions[:, kept]
    rows = labelled(problem, known.rows)
    return replace(
        known, rows=rows, probabilities=known.probabilities * rate, weights=known.weights / rate
    )


def weighted_fit(
    problem: Problem,
    method: str,
    chosen: Subsample,
    tally: Tally,
    passes: int,
    warnings: Sequence[str] = (),
    portions: Floats | None = None,
) -> Fit:
    """The inverse-probability fit."""
    subsample = answered(problem, chosen, portions)
    rows = subsample.rows
    sample = problem.sample(rows, subsample.weights)
    result = plain_estimate(sample, tally.observations, problem.settings.robust)
    result = with_variance(result, sample, subsample, jackknife=True)
    if method == "active" and isinstance(result.family, Glm) and not extras(result.family):
        result = _with_floor(result, sample, subsample)
    # Labels that are weighted up to the table have no likelihood.
    if not passes and len(rows) < tally.used:
        result = replace(result, log_likelihood=np.nan)
    warnings = [*missing_labels(len(chosen.rows), len(rows)), *warnings]
    if len(rows) < tally.used and not result.basis.free.all():
        warnings.append(
            "the labelled rows cannot determine every term, though the whole table may. "
            "What follows is about those rows."
        )
    fit = conclude_sample(
        problem, method, sample, result, tally, subsample, passes=passes, warnings=warnings
    )
    if passes:
        return fit
    influence = influence_of(result, sample, subsample)
    if len(rows) < tally.used:
        worth = len(rows) if method == "uniform" else influence.worth(influence.slopes)
        fit = Fit(replace(fit._record, worth=worth), subsample)
    return clustered(fit, problem, sample, result, influence)


def _with_floor(result: Estimate, sample: Sample, drawn: Subsample) -> Estimate:
    """With the variance of an assisted fit. Here the misses are the slopes themselves."""
    family, rows, eta = as_glm(result.family), sample.observations, sample.eta(result.coefficients)
    influence = influence_of(result, sample, drawn)
    leverages = sample.weights * family.fisher(eta) * result.matrix.quadratic(result.bread)
    misses = left_out(family.derivatives(rows.response, eta).slope, leverages, rows.response)
    expected = expected_squares(family, rows, eta, eta, misses, drawn)
    noise = influence.covariance(rows.weights * misses, rows.weights**2 * expected)
    return replace(result, subsampling_covariance=noise)


def influence_of(result: Estimate, sample: Sample, drawn: Subsample) -> LabelInfluence:
    fitted = replace(sample, family=result.family)
    slopes = Gradients.of(fitted, result.coefficients, result.matrix).slopes
    return LabelInfluence(result.basis.to_terms(result.bread), result.matrix, drawn, slopes)
