"""From sums by time to Cox's loss, hazard and derivatives. A risk set is a sum over later times.

At one time, let R be the risk set's risk and r its mean of the terms. Its n events have the weight
d, the risk E and the mean e. By Efron's rule, the jth of them meets the risk R − jE / n. That is
R / (1 + uⱼ), and its mean of the terms is r + uⱼ (r − e). By Breslow's, every uⱼ is 0. So the loss
and its derivatives need only the means over j of uⱼ, of uⱼ² and of log(1 + uⱼ).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import digamma, gammaln, zeta

from dsub.arrays import Bools, Floats
from dsub.results.survival.hazard import Hazard
from dsub.results.survival.times import (
    CENSORED,
    COUNT,
    ENTRY,
    EVENT,
    WEIGHT,
    Grid,
    TimeSums,
)
from dsub.structures.cox.scan import RISK

#: By kind, whether a cell's rows are in the risk sets of earlier times, or are taken out of them.
SIGNS = np.array([1.0, 1.0, -1.0])
# Below this share of the risk the series for Efron's means keep more digits than their formulas.
_SMALL_SHARE = 1e-3


@dataclass(frozen=True)
class RiskSets:
    sums: TimeSums
    terms: int
    grid: Grid
    #: (kinds, times) each: as `Grid.shares` gives them.
    shares: Floats
    tied: Floats
    #: (kinds, times)
    risks: Floats
    #: (times,) d, n, and how much of Efron's rule applies.
    events: Floats
    counts: Floats
    untied: Floats

    @classmethod
    def of(cls, sums: TimeSums, terms: int, ties: str) -> RiskSets:
        grid, cells = Grid.of(sums), sums.cells.values
        shares, tied = grid.shares(sums)
        risks, events, counts = (grid.spread(cells[:, k]) for k in (RISK, WEIGHT, COUNT))
        shares[EVENT], counts = 1.0, np.maximum(counts[EVENT], 1)
        # Events that only the rounding has tied do leave one by one, whatever the rule.
        untied = (1 - tied[EVENT]) * counts / np.maximum(counts - 1, 1)
        untied = np.ones(len(counts)) if ties == "efron" else untied
        return cls(sums, terms, grid, shares, tied, risks, events[EVENT], counts, untied)

    @cached_property
    def _others(self) -> tuple[Floats, Bools]:
        """(times,) the risk of those who outlast the time's events, and whether there are any."""
        others = self.grid.later(SIGNS @ self.risks)
        others += (self.shares * SIGNS[:, None] * self.risks)[[CENSORED, ENTRY]].sum(axis=0)
        # With late entry it is a difference, and for nobody that leaves a rounding error.
        are_any = others > 1e-13 * self.grid.later(self.risks[ENTRY])
        return np.where(are_any, others, 0.0), are_any

    @cached_property
    def at_risk(self) -> Floats:
        """(times,) R, or 1 at a time without events."""
        return np.where(self.events > 0, self._others[0] + self.risks[EVENT], 1.0)

    @cached_property
    def _efron(self) -> Floats:
        """(3, times) the means of u, u² and log(1 + u)."""
        n, q = self.counts, np.minimum(self.untied * self.risks[EVENT] / self.at_risk, 1.0)
        # With x = jq / n, u is x / (1 − x). These are the means of the powers of x.
        first = q * (n - 1) / (2 * n)
        second, third = first * q * (2 * n - 1) / (3 * n), first**2 * q
        means = np.array(
            [first + second + third, second + 2 * third, first + second / 2 + third / 3]
        )
        large = np.flatnonzero((q > _SMALL_SHARE) & (n > 1))
        n, m = n[large], n[large] / q[large]  # and 1 + u is m / (m − j)
        ratio = m * (digamma(m + 1) - digamma(m - n + 1)) / n
        square = m * m * (zeta(2, m - n + 1) - zeta(2, m + 1)) / n
        logs = np.log(m) - (gammaln(m + 1) - gammaln(m - n + 1)) / n
        means[:, large] = ratio - 1, square - 2 * ratio + 1, logs
        return means

    @property
    def loss(self) -> float:
        """The negative log of the partial likelihood, but for the events' own linear predictors."""
        return float(self.events @ (np.log(self.at_risk) - self._efron[2]))

    @cached_property
    def hazard(self) -> Hazard:
        mean, shares = self._efron[0], self.shares.copy()
        own = np.where(self.events > 0, self.risks[EVENT], 1.0) / self.at_risk
        shares[EVENT] = 1 - np.divide(mean, own * (1 + mean), out=0 * mean, where=mean > 0)
        steps, labels = self.events * (1 + mean) / self.at_risk, self.sums.labels()
        (strata, keys, _), spread = self.grid, 1 - self.tied[EVENT]
        return Hazard(labels, strata, keys, self.sums.shift, steps, shares, spread)

    def cumulative(self, trend: Floats | float = 1.0) -> Floats:
        """(kinds, times) the hazard up to each cell, with each step times the trend."""
        steps = trend * self.hazard.steps
        return self.hazard.totals(steps) - (1 - self.hazard.shares) * steps

    def expected(self, cumulative: Floats) -> Floats:
        """(terms,) Σ risk · the row's hazard · x. Less the events' own total it is the gradient."""
        by_cell = np.zeros(len(self.sums.cells) + 1)
        by_cell[self.grid.codes] = SIGNS[:, None] * cumulative
        return np.asarray(by_cell[:-1] @ self.sums.cells.values)[RISK + 1 :][: self.terms]

    @cached_property
    def _terms(self) -> tuple[Floats, Floats]:
        """(kinds, times, 1 + terms) each cell's risk and risk times the terms, with its sign; and
        (times, 1 + terms) their total over the later times."""
        cells = self.sums.cells.values[:, RISK : RISK + 1 + self.terms][self.grid.codes]
        cells *= (SIGNS[:, None] * (self.grid.codes >= 0))[..., None]
        return cells, self.grid.later(cells.sum(axis=0))

    def means(self) -> tuple[Floats, Floats]:
        """(times, terms) each: r, and r − e."""
        cells, later = self._terms
        shares = self.shares * self._others[1]
        shares[EVENT] = 1.0
        totals = later * self._others[1][:, None] + np.einsum("kt,ktj->tj", shares, cells)
        means = totals[:, 1:] / self.at_risk[:, None]
        own = np.where(self.events > 0, self.risks[EVENT], 1.0)
        return means, means - cells[EVENT, :, 1:] / own[:, None]

    def hessians(self, grams: Floats, guided: Floats, trend: Floats) -> tuple[Floats, float]:
        """The Hessian for each of `RiskSums.grams`, and the largest share by which it may be off.

        The Hessian is Σ d V over the times, where V is the terms' covariance in the risk set. With
        the guide's steps in the place of the true ones, it is the same sum with other counts d̃.
        `guided` is as `RiskScan.guided_by_kind` gives it.
        """
        cells, later = self._terms
        # The guide's step at a time runs up to its hazard for a row that outlasts the time.
        after = guided[-1]
        is_first = np.r_[True, np.diff(self.grid.strata) != 0]
        before = np.where(is_first, 0.0, np.roll(after, 1))
        sums = later * (after - before)[:, None]
        sums += np.einsum("kt,ktj->tj", guided[:-1] - before, cells)
        counts, has_events = sums[:, 0], self.events > 0
        is_used = counts > 1e-9 * self.events.max() / self.counts.max()
        scale = self.events.sum() / counts.sum()
        error = np.abs(scale * counts[has_events] / self.events[has_events] - 1).max()

        mean, square, _ = self._efron
        varied = np.flatnonzero(square > 1e-7)
        gaps = self.means()[1][varied] if len(varied) else sums[:0, 1:]
        spread = (self.events * (square - mean**2))[varied]
        inverse, sums = np.divide(1, counts, out=0 * counts, where=is_used), sums[:, 1:]
        hessians = []
        for power, gram in enumerate(grams):
            within = gram - (sums.T * (trend**power * inverse)) @ sums
            hessians.append(scale * within - (gaps.T * (trend[varied] ** power * spread)) @ gaps)
        return np.array(hessians), float(error)

    def score_steps(self) -> tuple[Floats, Floats, Floats]:
        """(times, terms) each: the mean of the terms that an event is compared with; the step of
        the hazard times that mean; and how much less of the latter a tied event meets than its
        share of the step gives."""
        (means, gaps), (mean, square, _), hazard = self.means(), self._efron, self.hazard
        own = np.where(self.events > 0, self.risks[EVENT], 1.0)
        steps = hazard.steps[:, None] * means
        steps += (self.events * (mean + square) / self.at_risk)[:, None] * gaps
        missed = (self.events / own)[:, None] * (mean[:, None] * means + square[:, None] * gaps)
        less = missed - (1 - hazard.shares[EVENT])[:, None] * steps
        return means + mean[:, None] * gaps, steps, less

    def disorder(self) -> float:
        """The typical share of a risk set whose order within a rounded time is unknown."""
        shares = np.minimum(((1 - self.tied) * self.risks).sum(axis=0) / self.at_risk, 1.0)
        return float(np.sqrt(np.average(shares**2, weights=self.events)))

    def trend(self) -> Floats:
        """(times,) 1 less Kaplan and Meier's estimate just before the time, over all the strata."""
        keys, places = np.unique(self.grid.keys, return_inverse=True)
        counts = self.grid.spread(self.sums.cells.values[:, COUNT])
        events, leaving = (
            np.bincount(places, x, len(keys)) for x in (counts[EVENT], SIGNS @ counts)
        )
        at_risk = np.maximum(np.cumsum(leaving[::-1])[::-1], np.maximum(events, 1e-300))
        return np.asarray(1 - np.r_[1.0, np.cumprod(1 - events / at_risk)][places])
