"""Least-squares models of the same rows, from one scan of a model that has all their columns.

Each model's terms and residual are linear combinations of that model's, so its sums are a linear
map of that model's sums. The subsample shows which map. A model that the sums do not serve, or
whose checks fail, goes on by itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dsub.arrays import Floats
from dsub.core.estimate import Correction, Origin
from dsub.core.null_model import NullSums, null_fit
from dsub.core.plain_fit import plain_fit
from dsub.core.problem import Problem
from dsub.core.sample import Sample
from dsub.engine.steps import Chain, Step, attempt, followed, side_by_side
from dsub.errors import DsubError
from dsub.formula.model import Model
from dsub.formula.parsing.terms import Formula
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.formula.survey import Findings
from dsub.linalg.matrix import Matrix
from dsub.results.fit import Fit
from dsub.structures.dense import plan, sizes
from dsub.structures.dense.correction import corrected_from
from dsub.structures.dense.new_levels import Span, scanned_rows
from dsub.structures.dense.pilot import Pilot, PilotSummary
from dsub.structures.dense.scan import ORDINARY, Scan, ScanSummary

Outcomes = list[Fit | DsubError]


def least_squares(problems: Sequence[Problem | DsubError]) -> Chain[Outcomes]:
    """The problems must have the same roles and settings."""
    sound = [problem for problem in problems if isinstance(problem, Problem)]
    if len(sound) < 2 or isinstance(union := attempt(_union, sound), DsubError):
        return _each_alone(problems)
    step = Step(pilot := Pilot(union), partial(_after_pilot, problems, pilot))
    return followed(side_by_side([step], apart=True), partial(_unless_failed, problems))


def _unless_failed(problems: Sequence[Problem | DsubError], results: list[Any]) -> Chain[Outcomes]:
    """An error may be one model's alone."""
    return _each_alone(problems if isinstance(results[0], DsubError) else results[0])


def _each_alone(left: Sequence[Problem | Fit | DsubError]) -> Chain[Outcomes]:
    chains = [attempt(plan.Auto().begin, x) if isinstance(x, Problem) else x for x in left]
    return side_by_side(chains, apart=True)


def _union(problems: Sequence[Problem]) -> Problem:
    """It has the first's response. Its terms are all the terms, and the other responses."""
    first, models = problems[0], [problem.recipe.model for problem in problems]
    responses = {m.formula.response.text: m.formula.response for m in models if m.formula.response}
    response, *others = responses.values()
    terms = [(), *(term for m in models for term in m.formula.terms), *((x,) for x in others)]
    unique = {frozenset(factor.text for factor in term): term for term in terms}
    formula = Formula(response, tuple(sorted(unique.values(), key=len)))
    model: Model = replace(models[0], formula=formula).matched(models[0].schema)
    recipe = Recipe(
        model,
        {text: levels for each in problems for text, levels in each.recipe.levels.items()},
        {key: state for each in problems for key, state in each.recipe.states.items()},
    )
    if recipe.cells_per_row**2 > sum(each.recipe.cells_per_row**2 for each in problems) + 1_000:
        raise DsubError("the models have too few terms in common to gain from shared sums.")
    counts = {text: count for each in problems for text, count in each.level_counts.items()}
    return replace(first, recipe=recipe, level_counts=counts)


def _has_all_rows(problem: Problem, tally: Tally) -> bool:
    """Whether the model itself drops every row that the union dropped."""
    return tally.missing_in.keys() <= set(problem.recipe.model.used)


def _after_pilot(
    problems: Sequence[Problem | DsubError], pilot: Pilot, seen: PilotSummary
) -> Chain[Sequence[Problem | Fit | DsubError]]:
    is_served = all(_has_all_rows(p, seen.tally) for p in problems if isinstance(p, Problem))
    # A table that the glimpses hold whole is small, and each model's own fit is quick.
    if not is_served or seen.share == 1 or pilot.missed_too_much(seen):
        return problems
    union, fit = pilot.problem, plain_fit(pilot.sample(seen))
    size = sizes.least(union, seen.table_rows)
    scan = plan.Dense(union, fit.sample, fit.coefficients, size).scan()
    return Step(scan, partial(_after_scan, problems, scan))


def _after_scan(
    problems: Sequence[Problem | DsubError], scan: Scan, summary: ScanSummary
) -> list[Problem | Fit | DsubError]:
    sums = _SharedSums(scan, summary)
    return [
        attempt(sums.fit, problem)
        if sums.span and isinstance(problem, Problem) and _has_all_rows(problem, summary.tally)
        else problem
        for problem in problems
    ]


class _SharedSums:
    """The Gram matrix of the union's working columns and its residual, in table and subsample."""

    def __init__(self, scan: Scan, summary: ScanSummary) -> None:
        self._summary, self._subsample = summary, summary.subsample()
        self._summed = self._subsample.strata == ORDINARY
        rows, scoring = self._subsample.rows.where(self._summed), scan.scoring
        observed = scan.recipe.observations(rows, scoring.family, scan.recipe.codes(rows))
        residual = observed.design.times(scoring.coefficients) + observed.offset - observed.response
        totals = scan.totals(summary)
        gradient, hessian = totals.gradient, totals.grams["hessian"]
        table = np.block([[2 * summary.scalars["loss"], gradient], [gradient[:, None], hessian]])
        scanned = scanned_rows(scan, observed.design)
        matrix = Matrix(np.c_[residual, scanned.dense], scanned.sparse)
        weights = self._subsample.weights[self._summed] * observed.weights
        self._missed = table - matrix.gram(weights)
        self.span = Span.of(matrix, table)

    def fit(self, problem: Problem) -> Problem | Fit:
        """The problem itself if the sums do not serve it."""
        summary, subsample, summed = self._summary, self._subsample, self._summed
        texts, findings = problem.recipe.levels, summary.levels
        levels = Findings(
            counts={text: count for text, count in findings.counts.items() if text in texts},
            declared=frozenset(each for each in findings.declared if each[0] in texts),
        )
        recounted = problem.with_levels(levels)
        columns = {name: subsample.rows.columns[name] for name in recounted.recipe.model.used}
        subsample = replace(subsample, rows=replace(subsample.rows, columns=columns))
        sample = recounted.sample(subsample.rows, subsample.weights)
        origin = Origin.of(sample, plain_fit(sample).coefficients, False, summed)
        rows = origin.matrix.take(np.flatnonzero(summed))
        residual = (origin.eta - sample.observations.response)[summed]
        assert self.span is not None
        change = self.span.change(Matrix(np.c_[residual, rows.dense], rows.sparse))
        if change is None:
            return problem
        missed: Floats = change.T @ self._missed @ change
        jacobian = sample.sampling_weights @ origin.terms.scalars["jacobian"]
        scalars = {"loss": missed[0, 0] / 2, "jacobian": summary.scalars["jacobian"] - jacobian}
        hessian = missed[1:, 1:]
        correction = Correction(missed[0, 1:], {"hessian": hessian}, scalars, hessian)
        estimate = corrected_from(origin, correction, subsample, summary.tally.used)
        outcome = plan.Outcome.of(recounted, sample, subsample, summary.tally, estimate, passes=1)
        if outcome.reason or (null := self._null_sums(sample)) is None:
            return problem
        fit = outcome.fit(null)
        assert not isinstance(fit, Step), "only clusters take a further pass"
        return fit

    def _null_sums(self, sample: Sample) -> NullSums | None:
        """The null model is one more least-squares model in the span."""
        observed, intercept = sample.observations, null_fit(sample)[0]
        residual = (intercept + observed.offset - observed.response)[self._summed]
        assert self.span is not None
        if (
            change := self.span.change(Matrix(np.c_[residual, np.ones(len(residual))], None))
        ) is None:
            return None
        (squares, slope), (_, weight) = change.T @ self._missed @ change
        seen = NullSums.of(sample.family, observed, intercept, sample.weights)
        return seen.merge(NullSums(intercept, np.array([squares / 2, slope, weight])))
