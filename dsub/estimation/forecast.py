"""The bound that a scan of the table will reach, foreseen from a fit to a share of its rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dsub.estimation.correction import Estimate
from dsub.estimation.sample import Sample
from dsub.families.base import applied, outer

_DRAWS = 4


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # the bound is then not finite
def forecast(found: Estimate, sample: Sample, share: float, random: np.random.Generator) -> float:
    """The bound after a scan from `found` that keeps as many rows as `sample` has.

    `sample` and `found` stand for a random `share` of the table. The way from there to the
    full-data fit is drawn by the multiplier bootstrap, which does not trust the family's variance.
    """
    observed, matrix, expansion = sample.observations, found.matrix, sample.expansion
    eta, here = replace(sample, family=found.family).at(found.coefficients)
    scores = np.sqrt(expansion * (1 - share)) * observed.weights * here.slope
    squares = np.zeros_like(here.curvature)
    for _ in range(_DRAWS):
        moves = matrix.times(
            found.bread @ matrix.total(scores * random.normal(size=len(expansion)))
        )
        there = found.family.derivatives(observed.response, eta + moves)
        squares += outer(there.slope - here.slope - applied(here.curvature, moves)) / _DRAWS
    noise = matrix.gram(expansion * (expansion - share) * observed.weights**2 * squares)
    variance = found.basis.covariance_of_terms(found.bread @ noise @ found.bread)
    if not np.isfinite(variance).all():
        return np.inf
    return replace(found, subsampling_covariance=variance / share).bound()
