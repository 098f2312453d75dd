"""The model with an intercept and the offset alone, whose deviance R² and its like start from.

A scan adds up that model's loss, slope and curvature at one intercept, beside the fit's own sums.
The subsample then estimates the remainder, as it does for the fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsub.arrays import Floats
from dsub.core.estimate import Estimate
from dsub.core.sample import Sample
from dsub.families.base import Family
from dsub.families.glm import small_counts
from dsub.linalg.design import Observations
from dsub.results.record import Goodness


@dataclass(frozen=True)
class NullSums:
    #: (predictors,) the intercept at which they were taken.
    intercept: Floats
    #: The loss, the (predictors,) slope and the (predictors, predictors) curvature, in one row.
    totals: Floats
    #: That of the scan, whose own parameters may be others than the fit's.
    family: Family | None = None

    @classmethod
    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def of(
        cls,
        family: Family,
        rows: Observations,
        intercept: Floats,
        weights: Floats,
        has_offset: bool | None = None,
    ) -> NullSums:
        y, count = rows.response, len(intercept)
        has_offset = bool(rows.offset.any()) if has_offset is None else has_offset
        if family.quadratic:
            residual = intercept[0] + rows.offset - y if has_offset else intercept[0] - y
            slopes = residual * weights
            return cls(intercept, np.array([slopes @ residual / 2, slopes.sum(), weights.sum()]))
        offset = rows.offset
        # Rows with the same response count as one. Dot products find those of 0 and 1 soonest.
        if family.binary and not has_offset and y @ y == y.sum():
            events = weights @ y
            y, offset, weights = np.arange(2.0), np.zeros(2), np.r_[weights.sum() - events, events]
        elif y.ndim == 1 and not has_offset and (counts := small_counts(y)) is not None:
            weights = np.asarray(np.bincount(counts, weights), float)
            y = np.flatnonzero(weights).astype(float)
            offset, weights = np.zeros(len(y)), weights[weights != 0]
        eta = intercept[:, None] + offset if count > 1 else intercept[0] + offset
        parts = family.derivatives(y, eta)
        return cls(intercept, np.concatenate([np.ravel(own @ weights) for own in parts]))

    def merge(self, other: NullSums) -> NullSums:
        return replace(self, totals=self.totals + other.totals)

    def shifted(self, intercept: Floats) -> Floats:
        """The totals that their quadratic has at another intercept."""
        step, (loss, slope, curvature) = (
            intercept - self.intercept,
            _parts(self.totals, self.intercept),
        )
        pull = curvature @ step
        return np.concatenate([[loss + step @ (slope + pull / 2)], slope + pull, curvature.ravel()])


def _parts(totals: Floats, intercept: Floats) -> tuple[float, Floats, Floats]:
    count = len(intercept)
    return totals[0], totals[1 : 1 + count], totals[1 + count :].reshape(count, count)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def null_fit(
    sample: Sample, table: NullSums | None = None, steps: int = 50
) -> tuple[Floats, float]:
    """The intercept and its deviance, corrected by the `table`'s sums; NaN if there is none."""
    family, rows, weights = sample.family, sample.observations, sample.weights
    if table is None:
        start = np.atleast_2d(family.start(rows.response, rows.offset, weights))
        intercept = start @ weights / weights.sum()
        missed = NullSums(intercept, np.zeros(1 + len(intercept) + len(intercept) ** 2))
    else:
        intercept = table.intercept
        seen = NullSums.of(table.family or family, rows, intercept, weights)
        missed = NullSums(intercept, table.totals - seen.totals)
    best = np.inf
    step: Any = np.zeros(len(intercept))
    for _ in range(steps):
        totals = NullSums.of(family, rows, intercept, weights).totals + missed.shifted(intercept)
        loss, slope, curvature = _parts(totals, intercept)
        if not (loss <= best + 1e-12 * abs(best) and (np.diag(curvature) > 0).all()):
            intercept, step = intercept - step / 2, step / 2
            continue
        best, step = loss, -np.linalg.lstsq(curvature, slope)[0]
        intercept = intercept + step
        if family.quadratic or -slope @ step < 1e-9 * abs(loss):
            return intercept, max(float(2 * loss + slope @ step), 0.0)
    return intercept, np.nan


def has_null_model(family: Family) -> bool:
    return family.has_deviance and family.predicts


def goodness(
    sample: Sample, found: Estimate, table: NullSums | None, rows: int, rank: int
) -> Goodness:
    """As statsmodels defines them. Without a constant among the terms, R² is not centred."""
    if not has_null_model(found.family):
        return Goodness()
    null = null_fit(replace(sample, family=found.family), table)[1]
    if not found.family.quadratic:
        return Goodness(null)
    total, has_constant = null, sample.observations.design.intercept
    if not has_constant:
        shares = sample.weights / sample.weights.sum()
        means = found.matrix.total(shares)
        has_constant = (
            float(means @ np.linalg.lstsq(found.matrix.gram(shares), means)[0]) > 1 - 1e-9
        )
    if not has_constant:
        sums = table or NullSums.of(found.family, sample.observations, np.zeros(1), sample.weights)
        total = 2 * sums.shifted(np.zeros(1))[0]
    return explained(found.deviance, null, total, rows - bool(has_constant), rows - rank)


def explained(deviance: float, null: float, total: float, before: int, after: int) -> Goodness:
    """From the sums of squares, and their degrees of freedom `before` and `after` the fit."""
    left = deviance / total if total > 0 else np.nan
    return Goodness(null, 1 - left, 1 - left * before / after if after > 0 else np.nan)
