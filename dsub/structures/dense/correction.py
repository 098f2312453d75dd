"""The difference estimator: the table's sums at one point, plus a subsample's estimate of the rest.

With G and H the table's gradient and Hessian at θ̃, Ĝ and Ĥ the subsample's, and δ = θ − θ̃, it
minimises Σ wᵢℓᵢ(θ) + (G − Ĝ)ᵀδ + ½ δᵀ(H − Ĥ)δ. Only the remainder beyond second order is estimated,
so only that has a variance. A scan's summary comes in; the estimate, and what the checks need to
judge it, go out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsub.arrays import Floats
from dsub.core import tuning
from dsub.core.estimate import Correction, Estimate, Origin, Solution, estimate, solve
from dsub.core.gradients import Gradients
from dsub.core.sample import Sample
from dsub.core.scale import from_joint, joint_remainders
from dsub.core.sums import Sums
from dsub.core.variance import variance_of_total
from dsub.families.kinds import Uncurved
from dsub.families.rowwise import squared_length
from dsub.families.terms import remainder
from dsub.formula.recipe import Recipe
from dsub.linalg.matrix import independent_columns, inverse, is_definite
from dsub.sampling.reservoir import Subsample
from dsub.structures.dense.level_sums import LevelShifts
from dsub.structures.dense.new_levels import carried
from dsub.structures.dense.scan import ORDINARY, Scan, ScanSummary


@dataclass(frozen=True)
class Corrected:
    """What only the checks need is worked out when they ask, which a rehearsal never does."""

    #: As yet with no subsampling covariance.
    fitted: Estimate
    solution: Solution
    subsample: Subsample
    levels: LevelShifts | None
    #: The minimum before the sums by level were added, whose step gives their shifts.
    first: Solution
    #: (rows,) from where the rows were scanned to the origin, if a state's files differ in that.
    earlier_moves: Floats | float = 0.0

    @cached_property
    @np.errstate(all="ignore")
    def estimate(self) -> Estimate:
        return self.fitted.with_noise(self._noise)

    @cached_property
    @np.errstate(all="ignore")
    def _noise(self) -> Floats:
        if (rates := (end := self.solution).scale_rates) is not None:
            change, given = (
                from_joint(rates),
                (end.origin.terms, end.terms, end.moves, end.scale_step),
            )
            joint = Gradients(joint_remainders(self.fitted.matrix, *given), np.ones(len(end.moves)))
            return change.T @ variance_of_total(joint, self.subsample) @ change
        left = Gradients(self.fitted.matrix, self._remainders())
        left = left if self.levels is None else self.levels.left_of(left, self.first.step)
        return variance_of_total(left, self.subsample)

    def _remainders(self) -> Floats:
        """(rows,) An outlying row is not in the sums, so all of its slope is left to estimate."""
        origin, terms, moves = self.solution.origin, self.solution.terms, self.solution.moves
        observed = origin.sample.observations
        left = remainder(self.fitted.family, observed, origin.eta, moves, origin.terms, terms)
        return np.where(self.subsample.strata == ORDINARY, left, terms.slope)

    @property
    @np.errstate(all="ignore")
    def improved(self) -> bool:
        """Whether the sums made the estimate more precise than the subsample alone would be."""
        # Without a curvature no remainder can exceed the slope's own range, however long the step.
        if isinstance(self.fitted.family, Uncurved) or ORDINARY not in self.subsample.strata:
            return True
        plain = Gradients(self.fitted.matrix, self.solution.terms.slope)
        gain = variance_of_total(plain, self.subsample) - self._noise
        return bool(np.vdot(self.fitted.bread, gain) >= 0)

    def seems_improved(self) -> bool:
        """As `improved`, and sooner, since it takes no credit for the sums by level."""
        return replace(self, levels=None).improved

    @property
    @np.errstate(all="ignore")
    def moves(self) -> Floats:
        """(rows,) how far each linear predictor moved, in its reach; 0 for a saturated row."""
        origin, moves = self.solution.origin, self.earlier_moves + self.solution.moves
        if step := self.solution.scale_step:  # it is the residual over the scale that counts
            residuals = origin.sample.observations.response[1] - origin.eta
            moves = residuals - (residuals - moves) * np.exp(-step)
        moves = np.sqrt(squared_length(moves / origin.reach))
        return np.where(origin.saturated, 0.0, moves)

    @cached_property
    @np.errstate(all="ignore")
    def changes(self) -> dict[str, Floats]:
        """(rows,) for each Gram matrix, the change in its weights that the sums do not know of."""
        before, changes = self.solution.origin.terms.grams, {}
        for name, after in self.solution.terms.grams.items():
            changes[name] = after - before[name]
            if self.levels is not None:
                changes[name] -= self.levels.foreseen_change(name, self.first.step)
        return changes

    @cached_property
    @np.errstate(all="ignore")
    def is_representative(self) -> bool:
        """Whether the table's Hessian is nowhere many times the subsample's.

        The subsample's must count the outlying rows. They can be all the rows of a level, and what
        the sums hold in that level's direction is then only rounding error.
        """
        solution, summed = self.first, self.subsample.strata == ORDINARY
        origin, sample, basis = solution.origin, solution.sample, solution.origin.basis
        seen = summed_part = origin.matrix.gram(
            sample.sampling_weights * origin.terms.grams["hessian"]
        )
        if not summed.all():
            outlying = np.where(summed, 0.0, solution.terms.grams["hessian"])
            seen = seen + origin.matrix.gram(sample.sampling_weights * outlying)
        sizes = np.where(basis.free, np.diag(basis.gram), np.maximum(np.diag(basis.gram), 1.0))
        scale = np.abs(np.diag(summed_part)).max(initial=0.0) + sample.weights @ origin.saturated
        margin = (tuning.MOST_INFORMATION_RATIO - 1) * seen - solution.correction.grams["hessian"]
        return is_definite(margin + np.diag(1e-11 * scale * sizes + 1e-100))


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def corrected(
    recipe: Recipe, sample: Sample, subsample: Subsample, scan: Scan, summary: ScanSummary
) -> Corrected | None:
    """The estimate in the terms of `recipe`, which are those of `sample`.

    It is None if the sums do not serve those terms, or if the corrected loss has no minimum near
    the scan's coefficients.
    """
    summed, scoring, totals = subsample.strata == ORDINARY, scan.scoring, scan.totals(summary)
    sample = replace(sample, family=scoring.family)
    if (over := carried(scan, totals, recipe, sample, subsample.rows, summed)) is None:
        return None
    (origin, change), levels = over, None
    if scoring.summed_factors and summed.any():
        codes = scan.recipe.codes(subsample.rows.where(summed))
        factors = [(codes[text], len(scan.recipe.levels[text])) for text in scoring.summed_factors]
        levels = LevelShifts.of(origin, factors, summed, summary.level_sums)
    rounding, rows = totals.rounding(scoring.geometry.precision), summary.tally.observations
    return corrected_by(origin, totals, change, rounding, subsample, rows, levels)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def corrected_by(
    origin: Origin,
    totals: Sums,
    change: Floats,
    rounding: Sums,
    subsample: Subsample,
    rows: int,
    levels: LevelShifts | None = None,
) -> Corrected | None:
    """From the table's sums and a bound on their rounding, which `change` maps to the origin's.

    It is None too if the sums lose their digits on that way. They do if an outlier in the pilot set
    the scan's coordinates, and then turns out to have no say in the fit.
    """
    correction = _missed_by(origin, totals.mapped(change))
    if "scores" in totals.grams:
        correction = replace(correction, scores_rounding=rounding.mapped(change).grams["scores"])
    if (result := corrected_from(origin, correction, subsample, rows, levels)) is None:
        return None
    parts = np.abs(np.diag(totals.grams["hessian"])) @ change**2
    left = np.abs(np.diag(result.solution.grams["hessian"]) + np.diag(result.solution.penalty))
    return None if (parts > tuning.MOST_LOST_IN_MAPPING * left)[origin.basis.free].any() else result


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def corrected_from(
    origin: Origin,
    correction: Correction,
    subsample: Subsample,
    rows: int,
    levels: LevelShifts | None = None,
) -> Corrected | None:
    """The estimate for a table of so many rows; None if the corrected loss has no minimum."""
    solution = first = solve(origin, correction := replace(correction, rows=rows))
    if levels is not None and first.converged:
        correction = levels.added_to(correction, origin.sample.sampling_weights, first.step)
        solution = solve(origin, correction, first.step)
    if not solution.converged or (fitted := estimate(solution, rows)) is None:
        return None
    return Corrected(fitted, solution, subsample, levels, first)


def _missed_by(origin: Origin, totals: Sums) -> Correction:
    """What the subsample misses of the `totals`, which are in its working coordinates."""
    missed = totals.less(Sums.of(origin.matrix, origin.terms, origin.sample.sampling_weights))
    hessian, parts = missed.grams["hessian"], (missed.gradient, missed.grams, missed.scalars)
    if not isinstance(origin.sample.family, Uncurved):
        return Correction(*parts, hessian)
    # The "Hessian" is then a density, which is good only for variances.
    calibration = _tie_calibration(origin, missed.grams["ties"])
    return Correction(*parts, 0 * hessian, calibration=calibration)


def _tie_calibration(origin: Origin, missed: Floats) -> Floats | float:
    """(rows,) factors for the weights of the rows on the plane, that give their total Σ x exactly.

    A quantile of a discrete response sits on a tie or jumps to the next, by a narrow count.
    """
    sample, basis, matrix = origin.sample, origin.basis, origin.matrix
    ties = sample.sampling_weights * origin.terms.grams["ties"]
    gram = matrix.gram(ties)
    projection = inverse(basis.gram, basis.free & independent_columns(basis.gram))
    spread = inverse(gram, basis.free & independent_columns(gram))
    if projection is None or spread is None:
        return 1.0
    # The coefficients that give the constant 1. With them, Σ xxᵀ gives Σ x.
    constant = projection @ matrix.total(sample.weights) / sample.weights.sum()
    factors = 1 + matrix.times(spread @ missed @ constant)
    return np.where(ties > 0, np.clip(factors, 0.1, 10), 1.0)
