"""A ridge or a lasso that is chosen by cross-validation, on the summary of one scan.

The table's fit at the best penalty is checked as any other. If it lies too far from the scan's
start, or the subsample's error leaves the choice in doubt, all this is done again from there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.core import tuning
from dsub.core.estimate import Origin
from dsub.core.path import Validation
from dsub.core.plain_fit import plain_fit
from dsub.core.problem import Method, Problem, Settings
from dsub.core.refine import Structure, Verdict, refine
from dsub.core.sample import Sample
from dsub.core.sums import Sums
from dsub.engine.steps import Chain, Reads, followed
from dsub.results.fit import Fit
from dsub.structures.dense.folds import FoldScan, FoldSummary
from dsub.structures.dense.held_out import HeldOut
from dsub.structures.dense.new_levels import carried
from dsub.structures.dense.plan import Auto, Dense, Outcome, first_start
from dsub.structures.dense.rivals import ChosenPenalty, distance_to_rivals
from dsub.structures.dense.scan import ORDINARY


@dataclass(frozen=True)
class CrossValidated(Method):
    """The default method, with a penalty that is yet to be chosen."""

    name = Auto.name
    validation: Validation

    def reads(self, settings: Settings) -> Reads:
        return Auto().reads(settings)

    def begin(self, problem: Problem) -> Chain[Fit]:
        # The pilot's is light, and only keeps its terms finite.
        start = first_start(self.validation.at(problem, 1.0))
        return followed(start, partial(_validate, self.validation))


def _validate(validation: Validation, start: Dense) -> Chain[Fit]:
    return refine(_Validating(validation, start))


@dataclass(frozen=True)
class _Validating(Structure[Fit]):
    validation: Validation
    dense: Dense

    @property
    def scans_left(self) -> int:
        return self.dense.scans_left

    def scan(self) -> FoldScan:
        return FoldScan(self.dense.scan(), self.validation.folds)

    def step(self, scan: FoldScan, summary: FoldSummary) -> Verdict[Fit]:
        (total := scan.total(summary)).tally.require_rows()
        problem, subsample = self.dense.problem.with_levels(total.levels), total.subsample()
        sample = problem.sample(subsample.rows, subsample.weights)
        sample, over = replace(sample, family=scan.scan.scoring.family), None
        if len(subsample.rows) < total.tally.used:
            sums, summed = scan.scan.totals(total), subsample.strata == ORDINARY
            over = carried(scan.scan, sums, problem.recipe, sample, subsample.rows, summed)

        def outcome_of(problem: Problem) -> Outcome:
            dense = replace(
                self.dense, problem=replace(self.dense.problem, settings=problem.settings)
            )
            return dense.outcome(scan.scan, total)

        dealt, folds = total.reservoir.entries["cell"], scan.totals(summary)
        outcome, choice = validated(
            self.validation, problem, sample, over, dealt, folds, outcome_of
        )
        verdict = self.dense.verdict(scan.scan, total, outcome)
        return Verdict(
            verdict.reason,
            lambda: _Validating(self.validation, verdict.further()),  # type: ignore[arg-type]
            lambda: followed(verdict.result(), choice.on),
        )


def validated(
    validation: Validation,
    problem: Problem,
    sample: Sample,
    over: tuple[Origin, Floats] | None,
    dealt: Ints,
    folds: Sequence[Sums],
    outcome_of: Callable[[Problem], Outcome],
) -> tuple[Outcome, ChosenPenalty]:
    """The outcome at the best penalty. `over` is what `carried` gives for the folds' sums."""
    if over is None:  # the subsample is the table; or else the checks will ask for another scan
        fit = plain_fit(sample)
        origin = Origin.of(fit.sample, fit.coefficients, False, np.zeros(len(dealt), bool))
        folds = [replace(each, gradient=np.empty(0)) for each in folds]
    else:
        origin, folds = over[0], [each.mapped(over[1]) for each in folds]
    smooth = outcome_of(problem).smoothness() if problem.recipe.curves else None
    held = HeldOut.of(validation, problem, origin, dealt, folds, smooth)
    path, tolerance = (
        validation.path(*held.ends(), held.counts, held.trial),
        problem.settings.tolerance,
    )
    outcome, distance = outcome_of(validation.at(problem, path.points[path.chosen].penalty)), 0.0
    if outcome.corrected and not outcome.reason and path.is_cut:
        outcome = outcome._replace(reason="the subsample is too small to try lighter penalties")
    if outcome.corrected and not outcome.reason:
        fitted, own = outcome.corrected.estimate, path.coefficients[path.chosen]
        slack = fitted.bound() + tuning.QUADRATIC_ERROR * held.is_curved
        distance = distance_to_rivals(path, held, own, fitted.covariance, fitted.dispersion, slack)
        bound = np.hypot(fitted.bound(), distance)
        if bound > tolerance and outcome.passes == 1 < problem.settings.max_passes:
            outcome = outcome._replace(reason="the subsample left the choice of penalty in doubt")
    return outcome, ChosenPenalty(path, distance, tolerance)
