"""The grouped structure: many groups at once, of which each pass gives every one a Newton step.

It keeps no rows, and does its algebra for all groups together. It serves the ordinary groups of a
generalised linear model. Any other group is left out of its result, to be fitted by itself.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from operator import or_
from typing import Any

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.core import tuning
from dsub.core.null_model import null_fit
from dsub.core.plain_fit import plain_fit
from dsub.core.plausibility import seldom_meant
from dsub.core.problem import Problem
from dsub.core.refine import Structure, Verdict, refine
from dsub.engine.sharing import Together
from dsub.engine.steps import Chain, Step, followed
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Dispersed, extras
from dsub.formula.rows import Tally
from dsub.results.fit import Fit
from dsub.structures.dense.pilot import Pilot, PilotSummary
from dsub.structures.grouped.answers import (
    LAST_MOVE,
    Answers,
    Ended,
    clustered,
    score_pass,
    with_clusters,
)
from dsub.structures.grouped.groups import Groups
from dsub.structures.grouped.steps import Steps, null_steps
from dsub.structures.grouped.sums import GroupScan, GroupSums

#: So many steps are taken on the glimpses, before the first scan.
GLIMPSED_STEPS = 2
# The most terms, and the most numbers in all groups' Gram matrices.
_MOST_TERMS, _MOST_NUMBERS = 64, 12_000_000
# After a step that moves no row so far, the next scan is likely to be the last.
_NEAR_MOVE = 1.0

Fits = dict[int, Fit]


def newton(problem: Problem, groups: Groups, wanted: list[int], scans: int) -> Chain[Fits]:
    """The fits of those `wanted` groups that it can serve in so many scans, and one for clusters.

    `problem` is that of all groups together.
    """
    terms, family = len(problem.names), problem.settings.family
    # The gamma likelihood needs every row's weight.
    is_weighted = "weights" in problem.recipe.model.roles and isinstance(family, Dispersed)
    is_large = terms > _MOST_TERMS or len(groups) * terms**2 > _MOST_NUMBERS
    has_intercept = () in problem.recipe.model.formula.terms
    needs_rows = extras(family) or (is_weighted and not isinstance(family, LeastSquares))
    if is_large or not has_intercept or needs_rows:
        return {}
    return Step(pilot := Pilot(problem), partial(_after_pilot, pilot, groups, wanted, scans))


def _after_pilot(
    pilot: Pilot, groups: Groups, wanted: list[int], scans: int, seen: PilotSummary
) -> Chain[Fits]:
    if not seen.tally.used:
        return {}
    problem, sample = pilot.problem, pilot.sample(seen)
    # Each group has the whole penalty, so all together have it so many times.
    pooled = plain_fit(replace(sample, penalty=sample.penalty.scaled(len(groups))))
    basis, _ = pooled.sample.basis()
    start = np.linalg.solve(basis.to_terms(np.eye(len(basis.free))), pooled.coefficients)
    coefficients = np.tile(start, (len(groups), 1))
    intercepts = np.repeat(null_fit(pooled.sample)[0], len(groups))
    warnings = tuple(seldom_meant(problem.recipe, seen.reservoir.rows(), Tally()))
    scan = GroupScan(problem, groups, basis, coefficients, groups.marked(wanted), False, intercepts)
    glimpses = GLIMPSED_STEPS * (seen.share < 1 and not isinstance(sample.family, LeastSquares))
    return _on_glimpses(Grouped(scan, warnings, scans), seen.share, glimpses)


def _on_glimpses(
    grouped: Grouped, share: float, left: int, sums: GroupSums | None = None
) -> Chain[Fits]:
    """A group with enough rows in the glimpses starts from their fit."""
    scan = grouped.point
    if sums is not None and sums.grams:
        steps = Steps.of(scan, sums, share)
        fewest = tuning.FEWEST_PER_TERM * len(scan.basis.free)
        is_known = steps.is_regular & (sums.totals["used"] >= fewest)
        coefficients = scan.coefficients + np.where(is_known[:, None], steps.steps, 0.0)
        if not left and is_known.any():
            coefficients[is_known] = _shrunk(coefficients, sums, scan, is_known)
        intercepts = scan.intercepts + np.where(is_known, null_steps(scan, sums), 0.0)
        scan = replace(scan, coefficients=coefficients, intercepts=intercepts)
    grouped = replace(grouped, point=scan)
    if not left:
        return refine(grouped)
    return Step(replace(scan, is_glimpse=True), partial(_on_glimpses, grouped, share, left - 1))


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _shrunk(coefficients: Floats, sums: GroupSums, scan: GroupScan, is_known: Bools) -> Floats:
    """The known groups' fits, drawn towards their mean as far as chance explains their spread.

    This is James and Stein's rule. Groups that are alike so start nearer, and may spare a scan.
    """
    fits, rows = coefficients[is_known], sums.totals["used"][is_known]
    gaps = fits - np.average(fits, axis=0, weights=rows)
    squares = np.einsum("gi,gij,gj->g", gaps, sums.grams["hessian"][is_known], gaps)
    if isinstance(scan.problem.settings.family, Dispersed):
        squares /= 2 * sums.totals["loss"][is_known] / rows
    # A group that is not far beyond the others is judged by them all, which is less noisy.
    usual = np.median(squares)
    squares = np.where(squares < 3 * usual, np.minimum(squares, usual), squares)
    return np.asarray(fits - np.nan_to_num(np.clip(fits.shape[1] / squares, 0, 1))[:, None] * gaps)


@dataclass(frozen=True)
class Grouped(Structure[Fits]):
    point: GroupScan
    warnings: tuple[str, ...]
    most_passes: int
    passes: int = 0
    #: (groups,) the lowest penalised loss so far, and (groups, terms) where it was.
    lowest: Floats | float = np.inf
    best: Floats | float = 0.0
    #: The groups that are fitted, and those that lack only their clusters' scores.
    fits: Mapping[int, Fit] = field(default_factory=dict)
    ended: Mapping[int, Ended] = field(default_factory=dict)
    #: Whether the next scan adds up those scores too.
    with_scores: bool = False

    @property
    def scans_left(self) -> int:
        return self.most_passes - self.passes

    def scan(self) -> Together:
        return Together([self.point, score_pass(self.point)] if self.with_scores else [self.point])

    def step(self, _: Together, summaries: list[Any]) -> Verdict[Fits]:
        scan, summary = self.point, summaries[0]
        now = replace(self, passes=self.passes + 1)
        if not summary.grams:
            return Verdict(None, lambda: now, now._fits)
        steps = Steps.of(scan, summary)
        # A step that raised the loss was too long, and is halved.
        has_risen = ~(steps.objectives <= self.lowest * (1 + 1e-9)) & bool(self.passes)
        is_going = scan.wanted[:-1] & (has_risen | steps.is_regular)
        ended, answers = {}, Answers(scan, summary, steps, now.passes, self.warnings)
        for number in np.flatnonzero(is_going & ~has_risen & (steps.moves <= LAST_MOVE)).tolist():
            if isinstance(answer := answers.of(number), Ended):
                ended[number] = answer
            is_going[number] = answer == "moving"
        has_clusters, fits = bool(scan.problem.recipe.model.clusters), {}
        if not has_clusters:
            fits = {number: Fit(each.record) for number, each in ended.items()}
        elif self.with_scores and not (scores := score_pass(scan).after(summaries[1])).waiting:
            fits = clustered(ended, scores.meats, are_stale=True)
        ended = {number: each for number, each in ended.items() if number not in fits}
        # A small group's errors are exact, so its scores must be those at its answer.
        may_end = (steps.moves < _NEAR_MOVE) & (summary.totals["used"] > tuning.SMALL_TABLE)
        best = np.where(has_risen[:, None], self.best, scan.coefficients)
        changes = np.where(has_risen[:, None], (scan.coefficients - best) / 2, steps.steps)
        point = replace(
            scan,
            coefficients=best + changes,
            wanted=np.r_[is_going, False],
            intercepts=scan.intercepts + null_steps(scan, summary),
        )
        lowest = np.where(has_risen, self.lowest, steps.objectives)
        now = replace(
            now,
            point=point,
            lowest=lowest,
            best=best,
            fits={**self.fits, **fits},
            ended={**self.ended, **ended},
            with_scores=has_clusters and bool(may_end[is_going].all()),
        )
        return Verdict(
            "some groups are still moving" if is_going.any() else None, lambda: now, now._fits
        )

    def _fits(self) -> Chain[Fits]:
        if not self.ended:
            return dict(self.fits)
        others = with_clusters(self.point, self.ended, self.passes, self.most_passes + 1)
        return followed(others, partial(or_, dict(self.fits)))
