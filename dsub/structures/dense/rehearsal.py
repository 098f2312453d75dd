"""The rehearsal: the scan and the estimate, run first on the rows that the pilot glimpsed.

The error grows with the square of the start's distance from the answer, so a better start is worth
more than a larger subsample. The rehearsal gives one, and a forecast of the scan's bound.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np

from dsub.arrays import Floats
from dsub.core import tuning
from dsub.core.preview import glimpse
from dsub.core.scale import from_joint, joint_remainders, joint_scores
from dsub.data.table import Part
from dsub.engine.passes import Extent
from dsub.families.kinds import Scaled
from dsub.families.rowwise import applied, outer
from dsub.structures.dense.correction import Corrected
from dsub.structures.dense.scan import Scan, ScanSummary


class Rehearsal(Scan):
    @property
    def extent(self) -> Extent:
        return "glimpse"

    def run(self, part: Part) -> ScanSummary:
        return reduce(self.add, glimpse(part, self.recipe.model)[0], self.start())


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # the bound is then not finite
def forecast(rehearsed: Corrected, share: float, random: np.random.Generator) -> float:
    """The bound after a scan from the rehearsal's estimate that keeps as many rows.

    The rehearsal stands for a random `share` of the table. The way from there to the
    full-data fit is drawn by the multiplier bootstrap, which does not trust the family's variance.
    """
    estimate = rehearsed.fitted
    draw = _scaled_noise if isinstance(estimate.family, Scaled) else _noise
    noise = draw(rehearsed, share, random)
    # The table's Hessian is 1 / share times that of `estimate`, and its covariance `share` times.
    variance = share * estimate.basis.covariance_of_terms(estimate.inverse_hessian.around(noise))
    if not np.isfinite(variance).all():
        return np.inf
    return replace(estimate, subsampling_covariance=variance).bound()


def _noise(rehearsed: Corrected, share: float, random: np.random.Generator) -> Floats:
    """The variance of the subsample's estimate of the remainder."""
    estimate, sample, levels = rehearsed.fitted, rehearsed.solution.sample, rehearsed.levels
    observed, matrix, weights = sample.observations, estimate.matrix, sample.sampling_weights
    eta, here = sample.at(estimate.coefficients)
    scores = np.sqrt(weights * (1 - share)) * observed.weights * here.slope
    levels = levels and levels.at(sample, estimate.coefficients, rehearsed.solution.terms)
    squares = np.zeros_like(here.curvature)
    for _ in range(tuning.FORECAST_DRAWS):
        step = estimate.bread @ matrix.total(scores * random.normal(size=len(weights)))
        moves = matrix.times(step)
        there = estimate.family.derivatives(observed.response, eta + moves)
        remainders = observed.weights * (there.slope - here.slope - applied(here.curvature, moves))
        if levels is not None:
            remainders -= levels.known(step) @ np.ones(len(levels.means))
        squares += outer(remainders) / tuning.FORECAST_DRAWS
    return matrix.gram(sample.scaled(1 / share).variance_weights * squares)


def _scaled_noise(rehearsed: Corrected, share: float, random: np.random.Generator) -> Floats:
    """Likewise, where the scale moves with the coefficients."""
    estimate, end = rehearsed.fitted, rehearsed.solution
    sample, family, here, rates = end.sample, end.sample.family, end.terms, end.scale_rates
    assert isinstance(family, Scaled)
    assert rates is not None
    weights, change, matrix = sample.sampling_weights, from_joint(rates), estimate.matrix
    scores, noise = joint_scores(matrix, here.slope, here.scalars["equation"]), 0 * estimate.bread
    for _ in range(tuning.FORECAST_DRAWS):
        total = scores.total(np.sqrt(weights * (1 - share)) * random.normal(size=len(weights)))
        moves = matrix.times(step := estimate.bread @ (total @ change))
        by_scale = float(total[0] / (weights @ here.scalars["scale curvature"]) - rates @ step)
        there = end.origin.terms_at(family.rescaled(by_scale), end.moves + moves)
        left = joint_remainders(matrix, here, there, moves, by_scale)
        noise += change.T @ left.gram(sample.scaled(1 / share).variance_weights) @ change
    return noise / tuning.FORECAST_DRAWS
