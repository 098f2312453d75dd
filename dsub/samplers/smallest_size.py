"""The smallest subsample that meets a precision: M1 and M2 of the ELW paper, for any sampler.

The paper judges the design on its pilot alone. The pass that draws a pilot can as well draw many
more rows, so here pilots only plan the design, as they will in the fit, and all the rows judge it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.core.problem import Problem, Settings
from dsub.core.variance import residual_gram
from dsub.engine.steps import Step
from dsub.errors import DsubError
from dsub.formula.survey import Survey
from dsub.results.size import SampleSize
from dsub.samplers.influence import Influence
from dsub.samplers.program import (
    Forecast,
    Sampler,
    fit_pilot,
    pilot_size,
    undetermined,
    uniform_draw,
)
from dsub.samplers.target import matrix_of
from dsub.sampling.draw import Draw, DrawSummary
from dsub.sampling.reservoir import Subsample

STUDY_ROWS = 50_000
_PILOTS = 20
# With fewer rows than this for each term, the normal approximation is not to be trusted.
_LEAST_PER_TERM = 20


@dataclass(frozen=True)
class Goal:
    """Either a mean squared error (M1), or an error at the confidence level (M2)."""

    mse: float | None
    error: float | None
    confidence: float
    #: Whether errors are about the population value, and not about the full-data fit.
    population: bool

    def squared_error(self, covariance: Floats) -> float:
        """Σλ · χ²_ν(confidence) / ν with ν = (Σλ)² / Σλ², over the eigenvalues (Satterthwaite)."""
        from scipy.special import chdtri

        if not (trace := float(np.trace(covariance))) > 0:
            return 0.0
        degrees = 1 / np.sum((covariance / trace) ** 2)
        return float(trace * chdtri(degrees, 1 - self.confidence) / degrees)

    def ratio(self, covariance: Floats) -> float:
        """At most 1 where the goal is met. It goes as the covariance does."""
        if self.error is not None:
            return self.squared_error(covariance) / self.error / self.error
        assert self.mse is not None
        return float(np.trace(covariance)) / self.mse


def begin_sizing(
    sampler: Sampler, goal: Goal, settings: Settings, survey: Survey, parts: int
) -> Step[SampleSize]:
    problem = Problem.of(survey, settings, parts)
    draw = uniform_draw(problem, max(STUDY_ROWS, 4 * pilot_size(problem)), "pilot")
    return Step(draw, partial(_size, sampler, goal, problem, draw))


def _size(
    sampler: Sampler, goal: Goal, problem: Problem, draw: Draw, summary: DrawSummary
) -> SampleSize:
    subsample, rows = draw.finish(summary), summary.tally.used
    problem = problem.without_empty_levels(summary.level_counts)
    study = fit_pilot(problem, subsample, rows)
    if study is None or not study.basis.free.all():
        raise undetermined(problem, subsample, rows, "pilot")
    pilots = _pilots(problem, study, summary.thinned()) if sampler.needs_pilot else [study]
    designs = [sampler.forecast(problem, pilot, study.block) for pilot in pilots]
    mapping = study.mapping("A", matrix_of(sampler.target, problem)) / rows
    full_data = mapping @ study.gradients.gram(subsample.weights) @ mapping.T

    def subsampling(size: int) -> Floats:
        if size >= rows:
            return 0 * full_data
        noise = sum(_noise(study, design, size) for design in designs) / len(designs)
        return np.asarray(mapping @ noise @ mapping.T)

    size = smallest(goal, sampler.name, full_data, subsampling, rows, len(problem.names))
    if not sampler.needs_pilot:
        return size
    pilot, asked = len(pilots[0].block), pilot_size(problem)
    enlarged = (
        f"most pilots of {asked:,} rows are singular or separated, so this size is for one of "
        f"{pilot:,}."
    )
    return replace(size, pilot=pilot, warnings=(enlarged,) * (pilot > asked) + size.warnings)


def smallest(
    goal: Goal,
    method: str,
    full_data: Floats,
    subsampling: Callable[[int], Floats],
    rows: int,
    terms: int,
    taken: int = 0,
) -> SampleSize:
    """From the full-data fit's covariance, and that of a draw of any size after `taken` rows."""
    from scipy.optimize import brentq

    unavoidable, most = full_data * goal.population, rows - taken

    def excess(log_size: float) -> float:
        return math.log(goal.ratio(unavoidable + subsampling(round(math.exp(log_size)))) + 1e-300)

    if goal.ratio(unavoidable) > 1:
        raise DsubError(_out_of_reach(goal, full_data, rows))
    size = least = min(max(_LEAST_PER_TERM * terms - taken, 1), most)
    if excess(math.log(least)) > 0:
        size = most
        if excess(math.log(most - 1)) < 0:
            root = brentq(excess, math.log(least), math.log(most - 1), xtol=1e-3)
            size = min(math.ceil(math.exp(root + 1e-3)), most)
    noise = subsampling(size)
    return SampleSize(
        n=size,
        pilot=None,
        method=method,
        nobs=rows,
        about="population" if goal.population else "table",
        mse=float(np.trace(unavoidable + noise)),
        error=math.sqrt(goal.squared_error(unavoidable + noise)),
        confidence=goal.confidence,
        subsampling_mse=float(np.trace(noise)),
        full_data_mse=float(np.trace(full_data)),
        warnings=_warnings(size, least, most),
    )


def _pilots(problem: Problem, study: Influence, summary: DrawSummary) -> list[Influence]:
    """Disjoint pilots among the study's rows, doubled in size until at least half are sound."""
    order, size = np.argsort(summary.reservoir.entries["key"]), pilot_size(problem)

    def fitted(places: Ints) -> Influence | None:
        weights = np.full(len(places), study.rows / len(places))
        subsample = Subsample(
            summary.reservoir.rows(places), np.zeros_like(places), 1 / weights, weights
        )
        return fit_pilot(problem, subsample, study.rows)

    while size < len(order):
        count = min(_PILOTS, len(order) // size)
        tried = [fitted(places) for places in order[: count * size].reshape(count, size)]
        sound = [pilot for pilot in tried if pilot is not None and pilot.basis.free.all()]
        if 2 * len(sound) >= count:
            return sound
        size *= 2
    return [study]


def _noise(study: Influence, design: Callable[[int], Forecast], size: int) -> Floats:
    """The variance of the weighted total of gradients."""
    probabilities, excess, columns = design(size)
    weights = study.subsample.weights
    noise = residual_gram(study.gradients, weights * excess, columns, 1 / probabilities)
    # Each coefficient and each constraint that is estimated costs about one row.
    spent = len(noise) + (0 if columns is None else columns.shape[1])
    return np.asarray(noise * (1 + spent / (weights @ probabilities)))


def _out_of_reach(goal: Goal, full_data: Floats, rows: int) -> str:
    if goal.mse is not None:
        asked, best = f"a mean squared error of {goal.mse:g}", float(np.trace(full_data))
    else:
        asked = f"an error of {goal.error:g} at {100 * goal.confidence:g}% confidence"
        best = math.sqrt(goal.squared_error(full_data))
    return (
        f"{asked} cannot be reached: the fit to all {rows:,} rows has about {best:.3g}.\n"
        'Ask for more than that, or measure the error about the full-data fit with about="table" '
        "(--about table)."
    )


def _warnings(size: int, least: int, most: int) -> tuple[str, ...]:
    if size == most:
        return ('the target needs every row. Method "auto" gives that fit in less memory.',)
    few = f"fewer rows might do, but the formula needs {_LEAST_PER_TERM} for each term."
    return (few,) * (size == least)
