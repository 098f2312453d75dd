"""One Newton step on a scan's sums, and a bound on its distance from the full-data fit.

Vectors and matrices are in the design's order.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.core.penalty import Penalty
from dsub.core.term_step import TermStep, determined
from dsub.errors import DsubError
from dsub.families.survival import Cox
from dsub.formula.factors.keyed import Keyed
from dsub.results.survival.hazard import Places
from dsub.results.survival.times import HEADS, TimeSums
from dsub.structures.cox.risk_sets import RiskSets
from dsub.structures.cox.scan import RISK, RiskScan, RiskSums

# The Hessian is a difference of sums, so a term needs so many times the usual share of its squares.
_MARGIN = 100


@dataclass(frozen=True)
class CoxStep:
    scan: RiskScan
    sums: RiskSums
    #: With the smoothness of the last step, if there was one.
    earlier: Penalty
    #: For a sample: how many of the table's events each of its own stands for.
    noise: float = 1.0

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets.of(self.sums.times, len(self.scan.centre), self._ties)

    @property
    def _ties(self) -> str:
        family = self.scan.problem.settings.family
        assert isinstance(family, Cox)
        return family.ties

    @cached_property
    def weight(self) -> float:
        """That of all the events."""
        return float(self.sets.events.sum())

    @cached_property
    def unit(self) -> float:
        """An event's mean weight."""
        return self.weight / float(self.sets.counts @ (self.sets.events > 0))

    def level_at(self, coefficients: Floats) -> float:
        """The events' mean linear predictor, from the centred terms."""
        return float(self.sums.events[0] @ np.append(coefficients, 1.0) / self.weight)

    @cached_property
    def loss(self) -> float:
        own = self.level_at(self.scan.coefficients) - self.scan.level
        return self.sets.loss - self.weight * own

    def penalised_loss(self, penalty: Penalty) -> float:
        return self.loss + float(penalty.value(self.scan.coefficients))

    @cached_property
    def gradient(self) -> Floats:
        return np.asarray(self.sets.expected(self.sets.cumulative()) - self.sums.events[0, :-1])

    @cached_property
    def _places(self) -> Places:
        grid = self.sets.grid
        return self.scan.places(self.sums.times, grid.strata, grid.keys)

    @property
    def trend(self) -> Floats:
        """(times,) the scan's."""
        return (
            np.ones(len(self._places.latest))
            if self.scan.trend is None
            else self.scan.trend[self._places.latest]
        )

    @cached_property
    def curvature(self) -> tuple[Floats, float]:
        """As `RiskSets.hessians` gives it."""
        return self.sets.hessians(
            self.sums.grams, self.scan.guided_by_kind(self._places), self.trend
        )

    @property
    def hessian(self) -> Floats:
        return np.asarray(self.curvature[0][0])

    @property
    def _typical(self) -> Floats:
        """(terms,) the information that one event gives."""
        return self.unit * self.scan.spreads**2

    @cached_property
    def free(self) -> Bools:
        """The terms that the rows, or a penalty, determine. The others stay where they are."""
        if self.earlier:
            return np.ones(len(self._typical), bool)
        problem, squares = self.scan.problem, np.maximum(np.diag(self.sums.grams[0]), self._typical)
        order = np.argsort(problem.places)[problem.aliasing_order]
        return determined(self.earlier, self.hessian, _MARGIN * squares, order)

    @property
    def _light(self) -> Floats:
        """(terms,) a ridge for a sample, which chance may separate, or for a lasso's constants."""
        return self._typical * (
            0.1 * self.noise if self.noise > 1 else 1e-9 * bool(self.earlier.lasso)
        )

    @cached_property
    def term_step(self) -> TermStep | None:
        """With the smoothness that REML chooses. It is None if the quadratic has no minimum."""
        terms = self.scan.coefficients
        hessian, pull = self.hessian + np.diag(self._light), -self.gradient - self._light * terms
        if np.isfinite(self.loss + hessian.sum()):
            with suppress(DsubError):
                step = TermStep.over(self.free, self.free, self.earlier, hessian, pull, terms)
                return step.smoothest(pull, lambda _: self.noise)
        return None

    @property
    def penalty(self) -> Penalty:
        return self.earlier if self.term_step is None else self.term_step.penalty

    @property
    def precision(self) -> Floats | None:
        return None if self.term_step is None else self.term_step.bread

    @property
    def step(self) -> Floats:
        """It is NaN if there is none."""
        return np.nan * self._light if self.term_step is None else self.term_step.change

    @cached_property
    def bending(self) -> Floats:
        """What the smooths and the light ridge add to the Hessian."""
        root = self.penalty.smoothing_root(len(self.free))
        return np.asarray(root.T @ root + np.diag(self._light))

    @property
    def length(self) -> float:
        """The step's, in standard errors. No coefficient moves by more of its own."""
        squares = self.step @ (self.hessian + self.bending) @ self.step
        return float(np.sqrt(np.abs(squares + self.penalty.ridge * self.step @ self.step)))

    def longest_move(self) -> float:
        """No two rows' linear predictors move further apart than this."""
        return float(np.abs(self.step) @ -self.sums.least.sum(axis=0))

    def remainder(self) -> float:
        """The most by which the step misses the minimum, in standard errors.

        Along the step the Hessian changes by no larger a factor than a risk set's weights do.
        """
        return float(self.length * (np.expm1(self.longest_move() / 2) + self.curvature[1]))

    def smoothing_pull(self) -> float:
        """About how far the coefficients move, in standard errors, if the smoothness changes by a
        factor of e. It changes by about as large a share as the Hessian is off."""
        pull = self.bending @ (self.scan.coefficients + self.step)
        return 0.0 if self.precision is None else float(np.sqrt(abs(pull @ self.precision @ pull)))

    def rounding(self) -> float:
        """About the most that the times' rounding moves a coefficient, in its standard errors.

        The unknown order within a rounded time is noise. What is not noise shows in the change from
        rounding twice as coarsely, which is at least as large as what remains.
        """
        times, sets = self.sums.times, self.sets
        if not times.shift or self.precision is None:
            return 0.0
        coarse = RiskSets.of(self._risks_alone().at(times.shift + 1), 0, self._ties)
        grid = sets.grid
        is_new = np.r_[True, (np.diff(grid.keys >> 1) != 0) | (np.diff(grid.strata) != 0)]
        change = sets.expected(coarse.cumulative()[:, np.cumsum(is_new) - 1] - sets.cumulative())
        errors = np.sqrt(np.diag(self.precision)) + 1e-300
        moved = np.abs(self.precision @ change / errors).max(initial=0.0)
        return float(2 * moved + 2 * sets.disorder() * np.sqrt(self.unit))

    def _risks_alone(self) -> TimeSums:
        times = self.sums.times
        cells = Keyed(times.cells.values[:, : HEADS + 1].copy(), times.cells.numbering)
        return replace(times, cells=cells)

    def factors(self, step: Floats, level: float) -> Floats:
        """(cells,) about what each one's risk is multiplied by, after this step to this level."""
        cells = self.sums.times.cells.values
        moves = cells[:, RISK + 1 :][:, : len(step)] @ step / np.maximum(cells[:, RISK], 1e-300)
        return np.asarray(np.exp(np.minimum(moves + self.scan.level - level, 600)))

    def after(self, step: Floats, level: float) -> RiskSets:
        """The risk sets there, to first order. Their means of the terms stay as they were."""
        sets = self.sets
        return replace(sets, risks=sets.risks * sets.grid.spread(self.factors(step, level)))
