"""Many groups at once, by Newton's method: each pass gives every group one step.

It keeps no rows, and does its algebra for all groups together. It serves the ordinary groups of a
generalised linear model. Any other group is left out of its result, to be fitted by itself.

A step δ of λ standard errors moves no row by more than m = ‖δ‖ · max ‖uᵢ‖, in the link's reach. The
curvatures then change by a share of about m at most, so the step ends within λm/2 standard errors
of the minimum. The bound is twice that.
"""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress

import numpy as np

from dsub.arrays import Bools, Floats, Ints
from dsub.core import tuning
from dsub.core.null_model import explained, null_fit
from dsub.core.plain_fit import plain_fit
from dsub.core.plausibility import seldom_meant
from dsub.core.problem import Problem
from dsub.core.sandwich import LOST_DIGITS, rounding_of
from dsub.engine.steps import Chain, Step
from dsub.errors import DsubError
from dsub.families.base import Fitted
from dsub.formula.factors.levels import Levels
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.results.fit import Fit
from dsub.results.record import Goodness, Record
from dsub.structures.dense.pilot import Pilot, PilotSummary
from dsub.structures.grouped.groups import Groups
from dsub.structures.grouped.sums import GroupScan, GroupSums

#: So many steps are taken on the glimpses, before the first scan.
GLIMPSED_STEPS = 2
# The most terms, and the most numbers in all groups' Gram matrices.
_MOST_TERMS, _MOST_NUMBERS = 64, 12_000_000
# A group whose terms are nearer to collinear than this squared sine is fitted by itself.
_LEAST_SINE = 1e-7
# A bound below this is rounding error, and the fit is exact.
_EXACT = 1e-7
# The last step may change no curvature by more than this share, so that the standard errors,
# which come from before it, are within half of that.
_LAST_MOVE = 0.04


@dataclass(frozen=True)
class _Progress:
    scan: GroupScan
    warnings: tuple[str, ...]
    #: How many more glimpses and scans may be taken, and how many scans have been.
    glimpses: int
    scans: int
    passes: int = 0
    #: (groups,) the lowest loss so far, and (groups, terms) where it was.
    loss: Floats | float = np.inf
    best: Floats | float = 0.0
    fits: dict[int, Fit] = field(default_factory=dict)


def newton(
    problem: Problem, groups: Groups, wanted: list[int], scans: int
) -> Chain[dict[int, Fit]]:
    """The fits of those `wanted` groups that it can serve in so many scans.

    `problem` is that of all groups together.
    """
    terms, family = len(problem.names), problem.settings.family
    # The gamma likelihood needs every row's weight.
    is_weighted = "weights" in problem.recipe.model.roles and family.dispersed
    is_large = terms > _MOST_TERMS or len(groups) * terms**2 > _MOST_NUMBERS
    has_intercept = () in problem.recipe.model.formula.terms
    if is_large or not has_intercept or family.extras() or (is_weighted and not family.quadratic):
        return {}
    return Step(pilot := Pilot(problem), partial(_after_pilot, pilot, groups, wanted, scans))


def _after_pilot(
    pilot: Pilot, groups: Groups, wanted: list[int], scans: int, seen: PilotSummary
) -> Chain[dict[int, Fit]]:
    if not seen.tally.used:
        return {}
    problem, pooled = pilot.problem, plain_fit(pilot.sample(seen))
    basis, _ = pooled.sample.basis()
    start = np.linalg.solve(basis.to_terms(np.eye(len(basis.free))), pooled.coefficients)
    coefficients = np.tile(start, (len(groups), 1))
    intercepts = np.repeat(null_fit(pooled.sample)[0], len(groups))
    warnings = seldom_meant(problem.recipe, seen.reservoir.rows(), Tally())
    scan = GroupScan(problem, groups, basis, coefficients, groups.marked(wanted), False, intercepts)
    glimpses = GLIMPSED_STEPS * (seen.share < 1 and not problem.settings.family.quadratic)
    return _next(_Progress(scan, (*problem.settings.warnings, *warnings), glimpses, scans))


def _next(progress: _Progress) -> Chain[dict[int, Fit]]:
    if not (progress.scans and progress.scan.wanted.any()):
        return progress.fits
    scan = replace(progress.scan, is_glimpse=bool(progress.glimpses))
    return Step(scan, partial(_after_glimpse if progress.glimpses else _after_scan, progress))


@dataclass(frozen=True)
class _Steps:
    """Each array has the groups along its first axis."""

    #: The terms that are not 0 in all of a group's rows, and whether they are far from collinear.
    present: Bools
    is_regular: Bools
    inverses: Floats
    steps: Floats
    #: What the step takes off the deviance, and how far it can move a row.
    gains: Floats
    moves: Floats

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, sums: GroupSums) -> _Steps:
        hessians = sums.grams["hessian"]
        present = np.diagonal(hessians, axis1=1, axis2=2) != 0
        inverses, is_regular = _inverted(hessians, present)
        steps = -np.einsum("gij,gj->gi", inverses, sums.gradients)
        gains = -np.einsum("gi,gi->g", steps, sums.gradients)
        moves = np.sqrt(np.einsum("gi,gi,g->g", steps, steps, sums.longest))
        return cls(present, is_regular & np.isfinite(moves), inverses, steps, gains, moves)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _inverted(grams: Floats, present: Bools) -> tuple[Floats, Bools]:
    """The inverses over the terms present, and which are of regular matrices. Others are 0."""
    identity, diagonal = np.eye(grams.shape[1]), np.diagonal(grams, axis1=1, axis2=2)
    scales = np.where(present, 1 / np.sqrt(diagonal), 0.0)
    scales = scales[:, :, None] * scales[:, None, :]
    scaled = grams * scales + identity * ~present[:, None, :]
    is_regular = np.isfinite(scaled).all(axis=(1, 2)) & present.any(axis=1)
    scaled[~is_regular] = identity
    is_regular &= np.linalg.eigvalsh(scaled)[:, 0] > _LEAST_SINE
    scaled[~is_regular] = identity
    return np.where(is_regular[:, None, None], np.linalg.inv(scaled) * scales, 0.0), is_regular


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _null_steps(scan: GroupScan, sums: GroupSums) -> Floats:
    """(groups,) Newton's steps for the intercepts, none longer than the link's reach."""
    steps = np.nan_to_num(-sums.totals["null slope"] / np.abs(sums.totals["null curvature"]))
    family = scan.problem.settings.family
    reach = np.inf if family.quadratic else family.link.reach(scan.intercepts)
    return np.asarray(np.clip(steps, -reach, reach))


def _after_glimpse(progress: _Progress, sums: GroupSums) -> Chain[dict[int, Fit]]:
    """A group with enough rows in the glimpses starts from their fit."""
    scan = progress.scan
    if sums.grams:
        found = _Steps.of(sums)
        fewest = tuning.FEWEST_PER_TERM * len(scan.basis.free)
        is_known = found.is_regular & (sums.totals["used"] >= fewest)
        steps = np.where(is_known[:, None], found.steps, 0.0)
        shifts = np.where(is_known, _null_steps(scan, sums), 0.0)
        coefficients = scan.coefficients + steps
        if progress.glimpses == 1 and is_known.any():
            coefficients[is_known] = _shrunk(coefficients, sums, scan, is_known)
        scan = replace(scan, coefficients=coefficients, intercepts=scan.intercepts + shifts)
    return _next(replace(progress, scan=scan, glimpses=progress.glimpses - 1))


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _shrunk(coefficients: Floats, sums: GroupSums, scan: GroupScan, is_known: Bools) -> Floats:
    """The known groups' fits, drawn towards their mean as far as chance explains their spread.

    This is James and Stein's rule. Groups that are alike so start nearer, and may spare a scan.
    """
    own, rows = coefficients[is_known], sums.totals["used"][is_known]
    gaps = own - np.average(own, axis=0, weights=rows)
    squares = np.einsum("gi,gij,gj->g", gaps, sums.grams["hessian"][is_known], gaps)
    if scan.problem.settings.family.dispersed:
        squares /= 2 * sums.totals["loss"][is_known] / rows
    return np.asarray(own - np.nan_to_num(np.clip(own.shape[1] / squares, 0, 1))[:, None] * gaps)


def _after_scan(progress: _Progress, sums: GroupSums) -> Chain[dict[int, Fit]]:
    if not sums.grams:
        return progress.fits
    scan, found, loss = progress.scan, _Steps.of(sums), sums.totals["loss"]
    progress = replace(progress, scans=progress.scans - 1, passes=progress.passes + 1)
    # A step that raised the loss was too long, and is halved.
    has_risen = ~(loss <= progress.loss * (1 + 1e-9)) & (progress.passes > 1)
    is_going = scan.wanted[:-1] & (has_risen | found.is_regular)
    is_near = is_going & ~has_risen & (found.moves <= _LAST_MOVE)
    fits, ending = dict(progress.fits), _Ending(progress, sums, found)
    for number in np.flatnonzero(is_near).tolist():
        if ending.is_unusual(number):
            is_going[number] = False
        elif (fit := ending.fit(number)) is not None:
            fits[number], is_going[number] = fit, False
    best = np.where(has_risen[:, None], progress.best, scan.coefficients)
    steps = np.where(has_risen[:, None], (scan.coefficients - best) / 2, found.steps)
    scan = replace(scan, coefficients=best + steps, wanted=np.r_[is_going, False])
    scan = replace(scan, intercepts=scan.intercepts + _null_steps(scan, sums))
    loss = np.where(has_risen, progress.loss, loss)
    return _next(replace(progress, scan=scan, loss=loss, best=best, fits=fits))


class _Ending:
    """From a group's last sums to its fit."""

    def __init__(self, progress: _Progress, sums: GroupSums, found: _Steps) -> None:
        self._progress, self._sums, self._found = progress, sums, found
        self._problem, basis = progress.scan.problem, progress.scan.basis
        #: From working coefficients to the terms, in the formula's order.
        self._order = np.argsort(self._problem.places)
        self._to_terms = basis.to_terms(np.eye(len(basis.free)))[self._order]
        self._precisions = found.inverses
        if "information" in sums.grams:
            self._precisions = _inverted(sums.grams["information"], found.present)[0]
        self._recipes: dict[bytes, Recipe | None] = {}

    def is_unusual(self, number: int) -> bool:
        """Whether the group needs a warning or an error of its own."""
        tally, loss = self._tally(number), self._sums.totals["loss"][number]
        is_perfect = 2 * loss - self._found.gains[number] <= 1e-12 * loss + 1e-20 * tally.used
        has_few = tally.used <= max(self._found.present[number].sum(), tally.dropped)
        return bool(is_perfect or has_few) or self._recipe(number) is None

    def fit(self, number: int) -> Fit | None:
        """None if the group needs another step."""
        settings, found, sums = self._problem.settings, self._found, self._sums
        family, tally, recipe = settings.family, self._tally(number), self._recipe(number)
        totals = {n: float(x[number]) for n, x in sums.totals.items() if isinstance(n, str)}
        kept, gain = self._kept(number), float(found.gains[number])
        deviance, rank, rows = 2 * totals["loss"] - gain, len(kept), tally.used
        fitted = Fitted(totals, deviance, rows, rows - rank, np.ones(1), np.ones(1))
        dispersion = family.dispersion(fitted)
        length = np.sqrt(max(gain, 0.0) / dispersion)

        spread = self._to_terms[kept] @ self._precisions[number]
        covariance = usual = dispersion * spread @ self._to_terms[kept].T
        bound = length * found.moves[number]
        if "scores" in sums.grams:
            covariance = spread @ (meat := sums.grams["scores"][number]) @ spread.T
            rounding = spread**2 @ np.diag(rounding_of(meat, np.float64))
            if (rounding >= LOST_DIGITS * np.diag(covariance)).any():
                return None
            # A quiet level has robust errors far below the model's, and the step is longer in them.
            length *= np.sqrt(np.max(np.diag(usual) / np.diag(covariance)))
            bound = length * found.moves[number]
        is_small = rows <= tuning.SMALL_TABLE
        # A sandwich or a dispersion comes from the residuals before the step.
        is_stale = (settings.robust or family.dispersed) and not (
            family.quadratic and not settings.robust
        )
        allowed = _EXACT**0.5 if is_small else _LAST_MOVE * np.sqrt(rows) / 10
        null_gain = totals["null slope"] ** 2 / totals["null curvature"]
        null = 2 * totals["null loss"] - null_gain
        is_far = (
            not null_gain
            <= (tuning.MOST_CANCELLED if family.quadratic else 1e-4 ** (1 + is_small)) * null
        )
        if (
            is_far
            or not bound <= (_EXACT if is_small else settings.tolerance)
            or (is_stale and length > allowed)
            or 2 * totals["loss"] > tuning.MOST_CANCELLED * deviance
        ):
            return None
        assert recipe is not None
        working = self._progress.scan.coefficients[number] + found.steps[number]
        record = Record(
            recipe=recipe,
            family=family,
            method="auto",
            cov="robust" if "scores" in sums.grams else "model",
            ridge=0.0,
            seed=settings.seed,
            coefficients=self._to_terms[kept] @ (working * found.present[number]),
            estimable=np.ones(rank, bool),
            covariance=(covariance + covariance.T) / 2,
            subsampling_covariance=np.broadcast_to(0.0, (rank, rank)),
            undetermined=np.empty((0, rank)),
            rank=rank,
            deviance=deviance,
            dispersion=float(dispersion),
            log_likelihood=float(family.log_likelihood(fitted)),
            error_bound=float(bound) if bound > _EXACT else 0.0,
            tally=tally,
            subsample_size=rows,
            effective_sample_size=float(rows),
            largest_weight=1.0,
            passes=self._progress.passes,
            converged=True,
            warnings=(*self._progress.warnings, *tally.remarks()),
            goodness=explained(deviance, null, null, rows - 1, rows - rank)
            if family.quadratic
            else Goodness(null),
        )
        return Fit(record)

    def _kept(self, number: int) -> Ints:
        return np.flatnonzero(self._found.present[number][self._order])

    def _tally(self, number: int) -> Tally:
        totals = self._sums.totals
        read, used, lost, missing = (
            int(totals[name][number]) if name in totals else 0
            for name in ("read", "used", "filtered", "missing")
        )
        gaps = {n[1]: int(x[number]) for n, x in totals.items() if n[0] == "missing"}
        weightless = read - lost - missing - used
        return Tally(read, lost, missing, weightless, +Counter(gaps), self._sums.notes)

    def _recipe(self, number: int) -> Recipe | None:
        """With the group's own levels; None unless its terms are the pooled terms that it has."""
        pooled, totals = self._problem.recipe, self._sums.totals
        seen = {text: totals["levels", text][number] > 0 for text in pooled.levels}
        key = np.concatenate([self._found.present[number], *seen.values()]).tobytes()
        if key not in self._recipes:
            self._recipes[key] = None
            levels = {text: Levels(compress(pooled.levels[text], seen[text])) for text in seen}
            recipe = replace(pooled, levels=levels)
            # Other contrasts and a response's labels change their meaning with the levels.
            is_plain = all(own.all() or _has_indicators(pooled, text) for text, own in seen.items())
            with suppress(DsubError):
                if is_plain and recipe.names == [pooled.names[k] for k in self._kept(number)]:
                    self._recipes[key] = recipe
        return self._recipes[key]


def _has_indicators(recipe: Recipe, text: str) -> bool:
    if (factor := recipe.model.factors.get(text)) is None:
        return False
    coding = factor.coding
    return coding is None or (coding.contrasts == "treatment" and not coding.levels)
