"""The model with an intercept and the offset alone, whose deviance R² and its like start from.

A scan adds up that model's loss, slope and curvature at one intercept, beside the fit's own sums.
The subsample then estimates the remainder, as it does for the fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dsub.arrays import Floats
from dsub.core.minimise import Objective
from dsub.core.sample import Sample
from dsub.families.base import Family
from dsub.families.binomial import Binary
from dsub.families.gaussian import LeastSquares
from dsub.families.glm import small_counts
from dsub.families.kinds import Censored, Likelihood
from dsub.linalg.design import Observations
from dsub.linalg.matrix import Matrix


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
        if isinstance(family, LeastSquares):
            residual = intercept[0] + rows.offset - y if has_offset else intercept[0] - y
            slopes = residual * weights
            return cls(intercept, np.array([slopes @ residual / 2, slopes.sum(), weights.sum()]))
        y, offset, weights = _distinct(family, rows, weights, has_offset)
        eta = intercept[:, None] + offset if count > 1 else intercept[0] + offset
        parts = family.derivatives(y, eta)
        return cls(intercept, np.concatenate([np.ravel(part @ weights) for part in parts]))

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


def _distinct(
    family: Family, rows: Observations, weights: Floats, has_offset: bool
) -> tuple[Floats, Floats, Floats]:
    """Responses, offsets and weights, in which rows with the same small count stand as one."""
    y = rows.response
    if has_offset or isinstance(family, LeastSquares):
        return y, rows.offset, weights
    # Dot products find a response of 0 and 1 soonest.
    if isinstance(family, Binary) and y @ y == y.sum():
        events = weights @ y
        return np.arange(2.0), np.zeros(2), np.r_[weights.sum() - events, events]
    if y.ndim == 1 and (counts := small_counts(y)) is not None:
        weights = np.asarray(np.bincount(counts, weights), float)
        y = np.flatnonzero(weights).astype(float)
        return y, np.zeros(len(y)), weights[weights != 0]
    return y, rows.offset, weights


def _parts(totals: Floats, intercept: Floats) -> tuple[float, Floats, Floats]:
    count = len(intercept)
    return totals[0], totals[1 : 1 + count], totals[1 + count :].reshape(count, count)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def null_fit(sample: Sample, table: NullSums | None = None) -> tuple[Floats, float]:
    """The intercept and its deviance, corrected by the `table`'s sums; NaN if there is none."""
    family, rows, weights = sample.family, sample.observations, sample.weights
    if table is None:
        start = np.atleast_2d(family.start(rows.response, rows.offset, weights))
        intercept = start @ weights / weights.sum()
        missed = np.zeros(1 + len(intercept) + len(intercept) ** 2)
    else:
        intercept = table.intercept
        missed = table.totals - NullSums.of(table.family or family, rows, intercept, weights).totals
    y, offset, weights = _distinct(family, rows, weights, bool(rows.offset.any()))
    ones, (loss, slope, curvature) = (
        Matrix(np.ones((len(weights), 1)), None),
        _parts(missed, intercept),
    )
    origin = ones.times(intercept) + offset
    objective = Objective(ones, family, y, origin, weights, slope, curvature)
    # The deviance is wanted to nine digits, and the intercept only as a start.
    unit = 1e-2 * abs(objective.at(0 * intercept, origin)[0] + loss) + 1e-300
    step, converged = objective.solve(np.ones(len(intercept), bool), unit)
    loss += objective.at(step, origin + ones.times(step))[0]
    return intercept + step, max(2 * float(loss), 0.0) if converged else np.nan


def has_null_model(family: Family) -> bool:
    """A survival model's would have another scale, so that its deviance does not compare."""
    return isinstance(family, Likelihood) and not isinstance(family, Censored)


def null_deviances(
    sample: Sample, matrix: Matrix, table: NullSums | None
) -> tuple[float, float | None]:
    """The null deviance, and the sum of squares about 0 if least squares has no constant."""
    if not has_null_model(sample.family):
        return np.nan, None
    null = null_fit(sample, table)[1]
    if not isinstance(sample.family, LeastSquares) or sample.observations.design.intercept:
        return null, None
    shares = sample.weights / sample.weights.sum()
    means = matrix.total(shares)
    if float(means @ np.linalg.lstsq(matrix.gram(shares), means)[0]) > 1 - 1e-9:
        return null, None
    sums = table or NullSums.of(sample.family, sample.observations, np.zeros(1), sample.weights)
    return null, float(2 * sums.shifted(np.zeros(1))[0])
