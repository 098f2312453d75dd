"""The penalties that a search of all the rows may choose, and how far their fits lie from ours.

The held-out deviances here are totals over the rows, divided by the dispersion.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.core import tuning
from dsub.core.estimate import Origin
from dsub.core.path import Path
from dsub.families.kinds import Uncurved
from dsub.families.rowwise import applied
from dsub.results.fit import Fit
from dsub.structures.dense.held_out import HeldOut


class ChosenPenalty(NamedTuple):
    path: Path
    #: As `distance_to_rivals` gives it, or infinite if the search failed; and the fit's tolerance.
    distance: float
    tolerance: float

    def on(self, fit: Fit) -> Fit:
        bound = float(np.hypot(fit.error_bound, self.distance))
        record = replace(fit._record, path=self.path.points, error_bound=bound)
        if self.distance == np.inf:
            failure = "the rows kept are too few to try lighter penalties. Give one as a number."
            record = replace(record, converged=False, warnings=(failure, *record.warnings))
        elif fit.converged and self.distance and bound > self.tolerance:
            warning = "several penalties are all but as good, and the bound covers the fits of all."
            record = replace(record, warnings=(*record.warnings, warning))
        return Fit(record, fit._subsample)


def distance_to_rivals(
    path: Path, held: HeldOut, own: Floats, covariance: Floats, dispersion: float, slack: float
) -> float:
    """From the coefficients `own` to those of any rival, in standard errors.

    Two fits that are d standard errors apart have held-out deviances whose difference errs by up to
    about 2 d times the `slack`. Any penalty within that of the best may be the exact search's best.
    """
    means = np.array([(point.deviance, point.std_error) for point in path.points])
    deviances, spreads = means.T * held.counts.sum() / dispersion
    gaps, best = path.coefficients - path.coefficients[path.best], path.best
    squares = np.vecdot(gaps @ held.hessian_of_terms(), gaps).clip(0) / dispersion
    margins = 2 * slack * np.sqrt(squares)
    are_rivals = deviances - deviances[best] <= margins
    if held.validation.is_sparing:
        noise = _noise(held.origin, path.coefficients, best) / dispersion
        # The best one's noise counts twice, since its standard error has about as much.
        margins += tuning.ERROR_DEVIATIONS * (noise + 2 * noise[best])
        are_rivals = _may_be_heaviest(deviances, margins, (deviances + spreads)[are_rivals])
    moves = np.abs(path.coefficients - own) / np.sqrt(np.diag(covariance).clip(1e-300))
    return float(moves[are_rivals].max(initial=0.0))


def _may_be_heaviest(deviances: Floats, margins: Floats, limits: Floats) -> Bools:
    """Those that may lie below one of the limits, unless a heavier one surely lies below all."""
    is_sure = deviances + margins <= limits.min()
    return np.asarray(~(deviances - margins > limits.max()) & (np.cumsum(is_sure) - is_sure == 0))


@np.errstate(all="ignore")  # such a penalty stays a rival
def _noise(origin: Origin, fits: Floats, best: int) -> Floats:
    """(penalties,) the standard deviation that the subsample gives each one's deviance.

    These fits lie too far apart for the scan's start to be near all of them. Each errs through the
    remainder of the rows' losses, and through that of their slopes, which moves the fit itself.
    """
    sample, before, noise = origin.sample, origin.terms, []
    at_best, curvatures = sample.eta(fits[best]) - origin.eta, before.grams["hessian"]
    for coefficients in fits:
        after = origin.terms_at(sample.family, moves := sample.eta(coefficients) - origin.eta)
        foreseen = applied(curvatures, moves) * (not isinstance(sample.family, Uncurved))
        rise, lever = (
            np.atleast_2d(each).sum(axis=0)
            for each in (
                moves * (before.slope + foreseen / 2),
                (moves - at_best) * (after.slope - before.slope - foreseen),
            )
        )
        left = np.array([after.scalars["loss"] - before.scalars["loss"] - rise, lever])
        noise.append(2 * np.sqrt(left**2 @ sample.variance_weights).sum())
    return np.array(noise)
