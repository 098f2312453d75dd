"""The default method's chain of steps: pilot, rehearsal, and scans until the checks are met."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from dsub.arrays import Floats
from dsub.core import tuning
from dsub.core.null_model import NullSums
from dsub.core.penalty import Penalty
from dsub.core.plain_fit import PlainFit, plain_fit
from dsub.core.problem import Method, Problem, Settings
from dsub.core.refine import Structure, Verdict, refine
from dsub.core.sample import Sample
from dsub.core.sampled import conclude_sample, plain_estimate
from dsub.core.variance import with_variance
from dsub.engine.steps import Chain, Reads, Step, followed
from dsub.errors import plural
from dsub.families.gaussian import LeastSquares
from dsub.formula.rows import Tally
from dsub.linalg import uncompiled
from dsub.results.fit import Fit
from dsub.sampling.keys import generator
from dsub.sampling.reservoir import Subsample
from dsub.structures.dense import checks, sizes
from dsub.structures.dense.correction import Corrected, corrected
from dsub.structures.dense.pilot import Piloted, piloted, warm_start
from dsub.structures.dense.rehearsal import Rehearsal, forecast
from dsub.structures.dense.scan import Scan, ScanSummary
from dsub.structures.dense.scores import scoring_at
from dsub.structures.dense.whole import AllRows, Whole


@dataclass(frozen=True)
class Auto(Method):
    name = "auto"
    #: A table of up to so many rows may be kept whole.
    whole_rows: int = field(default_factory=lambda: tuning.WHOLE_ROWS)

    def reads(self, settings: Settings) -> Reads:
        # Levels that the preview misses can cost a scan, so a fit that may take only one has none.
        previews = int(settings.max_passes > 1)
        return Reads(previews, glimpses=3, scans=settings.max_passes)

    def begin(self, problem: Problem) -> Chain[Fit]:
        if (whole := Whole.of(problem, self.whole_rows)) is not None:
            return Step(whole, partial(_after_whole, problem))
        return followed(first_start(problem), refine)


def _after_whole(problem: Problem, table: AllRows) -> Chain[Fit]:
    if table.is_too_long:
        return followed(first_start(problem), refine)
    table.tally.require_rows()
    subsample, problem = table.subsample(), problem.with_levels(table.levels)
    sample = problem.sample(subsample.rows, subsample.weights)
    with uncompiled.preferred():
        return Outcome(problem, sample, subsample, table.tally, None, 1, None).fit(None)


@dataclass(frozen=True)
class Dense(Structure[Fit]):
    """The dense structure. It scans at `coefficients`, and scores rows by `sample` there."""

    problem: Problem
    sample: Sample
    coefficients: Floats
    #: The rows to keep, unless the user gave `n`.
    size: int
    #: The passes so far, and how many of them have improved the coefficients since a plain fit.
    passes: int = 0
    refinements: int = 0

    @property
    def scans_left(self) -> int:
        return self.problem.settings.max_passes - self.passes

    def scan(self) -> Scan:
        problem, sample, settings = self.problem, self.sample, self.problem.settings
        size = settings.n or self.size
        outlying = settings.n or sizes.usual(problem, sample.sampling_weights.sum())
        scoring = scoring_at(
            problem.recipe, sample, self.coefficients, size, settings.robust, self.refinements
        )
        return Scan(
            problem.recipe, scoring, size, outlying, settings.seed, f"scan {self.passes + 1}"
        )

    def step(self, scan: Scan, summary: ScanSummary) -> Verdict[Fit]:
        return self.verdict(scan, summary, self.outcome(scan, summary))

    def outcome(self, scan: Scan, summary: ScanSummary) -> Outcome:
        summary.tally.require_rows()
        subsample, problem = summary.subsample(), self.problem.with_levels(summary.levels)
        sample = problem.sample(subsample.rows, subsample.weights)
        result = None
        if len(subsample.rows) < summary.tally.used:
            result = corrected(problem.recipe, sample, subsample, scan, summary)
        return Outcome.of(problem, sample, subsample, summary.tally, result, self.passes + 1)

    def verdict(self, scan: Scan, summary: ScanSummary, outcome: Outcome) -> Verdict[Fit]:
        further = partial(outcome.next_start, self.refinements)
        return Verdict(outcome.reason, further, partial(outcome.fit, scan.null_sums(summary.null)))


def first_start(problem: Problem) -> Chain[Dense]:
    """The pilot, and the rehearsal if the table is large."""
    return followed(piloted(problem), partial(_after_pilot, problem))


def _after_pilot(problem: Problem, ended: Piloted) -> Chain[Dense]:
    settings, (pilot, seen, passes) = problem.settings, ended
    fit = plain_fit(pilot.sample(seen))
    rows, kept = fit.sample.sampling_weights.sum(), len(fit.sample.sampling_weights)
    if isinstance(settings.family, LeastSquares):  # any start is as good as the answer
        size = sizes.least(problem, rows)
    elif (
        not passes
        and sizes.starts_close(problem, seen.table_rows)
        and seen.tally.used > tuning.REHEARSAL_GAIN * kept
    ):
        return _rehearse(problem, fit, seen.share, sizes.least(problem, seen.table_rows))
    else:
        size = sizes.usual(problem, rows)
    return Dense(problem, fit.sample, warm_start(problem, fit), size, passes)


def _rehearse(problem: Problem, first: PlainFit, share: float, size: int) -> Chain[Dense]:
    """Fit all the rows that were glimpsed, a `share` of the table, as if they were the table."""
    sample = first.sample.scaled(share)
    scoring = scoring_at(problem.recipe, sample, first.coefficients, size, robust=False)
    scan = Rehearsal(problem.recipe, scoring, size, size, problem.settings.seed, "rehearsal")
    return Step(scan, partial(_after_rehearsal, problem, scan, share))


def _after_rehearsal(
    problem: Problem, scan: Scan, share: float, summary: ScanSummary
) -> Chain[Dense]:
    subsample, rows = summary.subsample(), summary.tally.used / share
    problem = problem.with_levels(summary.levels)
    sample = problem.sample(subsample.rows, subsample.weights / share)
    rehearsed = corrected(problem.recipe, sample.scaled(share), subsample, scan, summary)
    if rehearsed is None or not rehearsed.seems_improved():
        plain = plain_fit(sample)
        return Dense(problem, plain.sample, plain.coefficients, sizes.usual(problem, rows))
    estimate = rehearsed.fitted
    bound = forecast(rehearsed, share, generator(scan.seed, "forecast"))
    size = sizes.foreseen(problem, rows, bound, len(subsample.rows))
    return Dense(problem, replace(sample, family=estimate.family), estimate.coefficients, size)


class Outcome(NamedTuple):
    """What a scan has led to."""

    problem: Problem
    sample: Sample
    subsample: Subsample
    tally: Tally
    #: None where the subsample's own fit is the better one.
    corrected: Corrected | None
    passes: int
    #: Why it must be scanned again, if it must.
    reason: str | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        sample: Sample,
        subsample: Subsample,
        tally: Tally,
        result: Corrected | None,
        passes: int,
    ) -> Outcome:
        reason = None
        if len(subsample.rows) < tally.used:
            reason = checks.reason_to_scan_again(result, tally.used, problem.settings)
        result = None if reason is checks.TOO_FAR else result
        return cls(problem, sample, subsample, tally, result, passes, reason)

    def next_start(self, refinements: int) -> Dense:
        problem, result, passes, rows = self.problem, self.corrected, self.passes, self.tally.used
        size = sizes.usual(problem, rows)
        if result is None:
            plain = plain_fit(self.sample)
            return Dense(problem, plain.sample, plain.coefficients, size, passes)
        if passes == 1 and result.is_representative and result.estimate.bound() < tuning.NEAR_BOUND:
            size = sizes.least(problem, rows)
        tuned = replace(self.sample, family=result.estimate.family)
        return Dense(problem, tuned, result.estimate.coefficients, size, passes, refinements + 1)

    def smoothness(self) -> Penalty | None:
        if self.corrected is None:
            return plain_fit(self.sample).sample.penalty
        return smoothed.penalty if (smoothed := self.corrected.estimate.smoothed) else None

    def fit(self, null: NullSums | None) -> Chain[Fit]:
        problem, sample, subsample, tally, result, passes, reason = self
        settings = problem.settings
        if result is None:
            estimate = plain_estimate(sample, tally.observations, settings.robust)
            if len(subsample.rows) < tally.used:
                estimate = with_variance(estimate, sample, subsample)
        else:
            estimate = result.estimate
        failure = (
            f"the fit did not reach the tolerance of {settings.tolerance:g} in "
            f"{plural(passes, 'pass')}: {reason}. Raise n= (--n) or max_passes= (--max-passes)."
        )
        failures = [failure] if reason else []
        sample = replace(sample, penalty=estimate.smoothed.penalty) if estimate.smoothed else sample
        fit = conclude_sample(
            problem,
            Auto.name,
            sample,
            estimate,
            tally,
            subsample,
            passes=passes,
            failures=failures,
            null=null,
        )
        if not (problem.needs_scores or estimate.has_lost_digits) or settings.lasso:
            return fit
        from dsub.structures.dense.exact_errors import with_exact_errors  # which is slow to load

        return with_exact_errors(problem, fit, sample, estimate)
